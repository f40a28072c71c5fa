"""One board on IP, whose broker and controller run on this machine's loopback.

A gateway's board would take a second emulator, and tell nothing more about a node.
"""

import contextlib
import getpass
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.virtual_board.board import BROKER_ADDRESS, Board, Cable, free_port
from benchmarks.virtual_board.host import CLONE, PATIENCE_S, find, run, until
from benchmarks.virtual_board.playbook import Playbook
from benchmarks.virtual_board.site import PLACES
from benchmarks.virtual_board.timer import StandInTimer
from controller.client import Client
from controller.views import NodeDetail
from deploy.installer import keeping_up
from deploy.installer.api import Api
from deploy.installer.bundle import Job
from deploy.installer.machine import Machine
from deploy.installer.pack import pack
from node_agent import __version__
from tests.support.processes import Processes, accepts

NAME, CHECK_IN_S = "north", 420
_SITE = """\
name = "virtual"
nodes = [
  {{ id = "gateway", x = 0, y = 0, sink = true }},
  {{ id = "{name}", x = {place[0]}, y = {place[1]}, {keys} }},
]

[defaults]
link = "ip"
sensing_range_m = 10
battery_j = 360_000
"""
_CAMERA = 'sensors = ["camera"], sensing_range_m = 80'  # which covers the example's point


class _Folder(Machine):
    def _chown(self, path: Path, owner: str) -> None:
        """The benchmark need not run as root."""


class LoneNode:
    client: Client

    def __init__(self, folder: Path, board: Board, timer: StandInTimer, broker_port: int) -> None:
        self.folder, self.board, self.timer, self.boards = folder, board, timer, (board,)
        self._build, self._port = folder / "build", broker_port
        self._gateway = _Folder(folder / "gateway")
        keys = _CAMERA if board.has_camera else f"check_in_s = {CHECK_IN_S}"
        (folder / "site.toml").write_text(_SITE.format(name=NAME, place=PLACES[NAME], keys=keys))
        # Without the tasks that run on the gateway.
        self.playbook = Playbook(
            folder, self._build, self.boards, f"--limit={NAME}", "--skip-tags=keep-up"
        )
        self._deploy("agent", "--out", self._build / "vsn-agent")
        # The gateway's bundle needs one, and is not installed.
        (self._build / f"vsn_controller-{__version__}-py3-none-any.whl").touch()
        self.write_config("")

    @property
    def view(self) -> NodeDetail:
        return self.client.node(NAME)

    def vsn(self, *arguments: object) -> str:
        token = (self.folder / "state/operator.token").read_text()
        env = os.environ | {"VSN_URL": self.client.url, "VSN_TOKEN": token}
        return run(sys.executable, "-m", "controller", *arguments, cwd=CLONE, env=env)

    def start_gateway(self, processes: Processes) -> None:
        out, main = self._build / "site", self.folder / "mosquitto.conf"
        main.write_text(f"user {getpass.getuser()}\ninclude_dir {out / 'broker'}\n")
        processes.start(find("mosquitto"), "-c", main)
        until("Mosquitto", lambda: accepts(self._port))
        lines = (out / "controller/controller.env").read_text().splitlines()
        env = dict(line.split("=", 1) for line in lines if not line.startswith("#"))
        url = env.pop("VSN_BROKER").replace(BROKER_ADDRESS, "127.0.0.1")
        env["VSN_BROKER_CA"] = str(out / "controller/ca.crt")
        site = out / "controller/site.toml"
        self.client = processes.controller(site, "--broker", url, env=env).client
        self._gateway.path("/var/lib").mkdir(parents=True)
        self._gateway.path("/var/lib/vsn-controller").symlink_to(self.folder / "state")
        self._api = Api(self._gateway, Job(__version__, True, "", False, self.client.url, ""))

    def keep_up(self) -> None:
        """The playbook's step, which returns once the node is up."""
        keeping_up.keep_up(self._gateway, self._api, [NAME])

    def let_sleep(self) -> None:
        keeping_up.let_sleep(self._gateway, self._api, [NAME])

    def install(self, boards_toml: str) -> None:
        """The playbook's step for a node's agent, with this file of board settings."""
        self.write_config(boards_toml)
        hosts = {"gateway": {"groups": ["gateways"]}, NAME: {"groups": ["nodes"]}}
        pack(self._build, hosts | {NAME: {**hosts[NAME], "vsn_node": NAME}})
        bundle, target = self._build / "parcels" / NAME / "parcel.pyz", "debian@127.0.0.1:"
        run(
            "scp",
            *self.board.ssh_options,
            "-P",
            self.board.port,
            bundle,
            target,
            timeout=PATIENCE_S,
        )
        self.board.sh("mkdir -pm700 /var/lib/vsn-install; python3 -I ~debian/parcel.pyz agent")

    def write_config(self, boards_toml: str) -> None:
        (boards := self.folder / "boards.toml").write_text(boards_toml)
        out = self._build / "site"
        self._deploy(
            *("config", "--site", self.folder / "site.toml", "--boards", boards, "--out", out),
            *("--host", BROKER_ADDRESS, "--host", "127.0.0.1", "--listen", "127.0.0.1"),
            *("--port", self._port, "--broker-dir", out / "broker"),
        )

    def _deploy(self, *arguments: object) -> None:
        run(sys.executable, "-m", "controller", "deploy", *arguments, cwd=CLONE)


@contextlib.contextmanager
def booted_node(card: Path, folder: Path, has_camera: bool = False) -> Iterator[LoneNode]:
    """A node without a camera goes down between check-ins. The logs stay in `folder`."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    port, cable = free_port(), Cable("10.0.3.2", free_port(), free_port())
    with (
        Processes(folder) as processes,
        contextlib.closing(Board(NAME, card, folder, cable, port, has_camera)) as board,
        contextlib.closing(StandInTimer(board)) as timer,
    ):
        node = LoneNode(folder, board, timer, port)
        node.start_gateway(processes)
        board.await_boot()
        yield node

"""What `vsn deploy` writes, at work: Mosquitto with TLS and its ACL, and agents from the zipapp."""

import asyncio
import json
import shutil
import socket
import subprocess
import sys
import zipfile
from dataclasses import replace

import pytest

from controller.deployment.certificates import ensure_certificates
from controller.inputs.files import read_request
from node_agent.broker_address import BrokerAddress
from node_agent.config import read_config
from node_agent.mqtt import MqttConnection
from node_agent.protocol import topics
from tests.support.deployment import BARE_PYTHON, EXAMPLES, Deployment
from tests.support.processes import Processes, wait_for
from tests.support.sites import AT_A, FORK, MIDDLE, site

B, B_FOLDER = "b: café", topics.escape("b: café")  # an id that every file has to escape


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    places = {"s": FORK["s"], "a": FORK["a"], B: FORK["b"]}
    described = site(places, nodes={B: {"battery_j": 9000}}, sensing_range_m=10, cpu_mips=100)
    with Processes(tmp_path_factory.mktemp("deployed")) as processes:
        yield Deployment(processes, described)


@pytest.fixture
def deployment(deployed):
    """Leaves only the broker running for the next test."""
    yield deployed
    for process in deployed.processes.started[1:]:
        process.stop()


@pytest.fixture
def systemd():
    """The socket on which a service manager listens."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")
        listener.settimeout(60)
        name = "@" + listener.getsockname()[1:].decode()
        yield listener, {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "300000"}


def example(name, point, **changes):
    asked = read_request(EXAMPLES / f"{name}.toml")
    settings = {"period_s": 0.1}
    usual = {"points": (point,), "duration_s": 3600, "rate_bps": 12_000, "settings": settings}
    return asked.model_copy(update=usual | changes)


def test_an_example_counts_on_through_a_migration(deployment, systemd):
    listener, watched = systemd
    agents = [deployment.agent(name) for name in ("s", "a", B_FOLDER)]
    client = deployment.controller("--strategy", "mixed", env=watched).client
    assert [listener.recv(99), listener.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
    wait_for(lambda: all(node.online for node in client.status().nodes))

    def counts(node):
        samples = client.data("counter").samples
        return [json.loads(each.value)["count"] for each in samples if each.node == node]

    assert client.submit(example("counter", MIDDLE, power_w=0.2)).hosts == ["a"]
    wait_for(lambda: len(counts("a")) >= 5)
    # These boards have no camera. The program shows that the zipapp can give it `vsn`.
    rival = example("features", AT_A, sensor=None, packages=())
    rival = rival.with_code(b"import vsn; print(vsn.Picture)")
    assert client.submit(rival).hosts == ["a"]
    wait_for(lambda: len(counts(B)) >= 5)
    wait_for(lambda: client.data("features").samples)

    assert counts(B)[0] >= 5
    # Caught between printing a count and saving it, the program prints it again on its new host.
    samples = client.data("counter").samples
    assert {json.loads(each.value)["count"] - each.number for each in samples} <= {0, 1}
    assert [agent.stop() for agent in agents] == [0, 0, 0]


async def connect(broker, subscription="#"):
    heard = asyncio.Queue()
    connection = MqttConnection(
        broker, [subscription], lambda *message: heard.put_nowait(message), lambda _: None
    )
    await asyncio.wait_for(connection.connected.wait(), 60)
    return connection, heard


def test_a_node_can_neither_command_nor_impersonate_nor_overhear_another(deployment):
    env = deployment.environment
    own = BrokerAddress.parse(env["VSN_BROKER"], env["VSN_BROKER_CA"], env["VSN_BROKER_PASSWORD"])
    brokers = [own, *(read_config(deployment.config(name)).uplink for name in ("a", B_FOLDER))]

    async def talk():
        (controller, at_controller), (a, at_a), (b, at_b) = [await connect(x) for x in brokers]
        # The broker keeps a sender's order, so whatever it let through would come first.
        for topic in (topics.down("lab", B), topics.up("lab", B), topics.down("lab", "a")):
            a.publish(topic, b"forged")
        a.publish(topics.up("lab", "a"), b"own")
        assert await at_controller.get() == (topics.up("lab", "a"), b"own")
        b.publish(topics.up("lab", B), b"own")
        assert await at_controller.get() == (topics.up("lab", B), b"own")
        for node, heard in ((B, at_b), ("a", at_a)):
            controller.publish(topics.down("lab", node), b"command")
            assert await heard.get() == (topics.down("lab", node), b"command")
        for connection in (controller, a, b):
            connection.close()

    asyncio.run(asyncio.wait_for(talk(), 60))


@pytest.mark.parametrize("user", [None, B_FOLDER, ".controller"])
def test_a_password_opens_no_other_name(deployment, user):
    broker = replace(read_config(deployment.config("a")).uplink, username=user)

    async def knock():
        connection = MqttConnection(broker, ["#"], lambda *_: None, lambda _: None)
        while "refused" not in connection.problem:
            assert not connection.connected.is_set()
            await asyncio.sleep(0.01)
        connection.close()

    asyncio.run(asyncio.wait_for(knock(), 60))


def check(deployment, config):
    command = [*BARE_PYTHON, deployment.zipapp, "check", "--config", config, "--wait", "60"]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def config(deployment, tmp_path):
    """A copy to spoil."""
    return shutil.copytree(deployment.config("a").parent, tmp_path / "a") / "agent.toml"


def test_check_passes_a_good_board_and_explains_a_bad_one(deployment, config):
    deployment.processes.start(*BARE_PYTHON, deployment.zipapp, "--config", config)
    deployment.controller()
    result = check(deployment, config)
    assert (result.returncode, "accepts a" in result.stdout) == (0, True), result.stdout

    config.with_name("password").write_text("wrong")
    config.with_name("password").chmod(0o644)
    with config.open("a") as file:
        file.write('[hooks]\nsleep = ["absent"]\n[battery]\nsource = "gauge"\ndevice = "absent"\n')
    result = check(deployment, config)
    failed = [line.split()[1] for line in result.stdout.splitlines() if line.startswith("FAIL")]
    assert (result.returncode, failed) == (1, ["password", "battery", "hooks", "broker"])
    assert "chmod 600" in result.stdout
    assert "reload Mosquitto" in result.stdout

    config.write_text('nod = "a"')
    result = check(deployment, config)
    told = f"error: {config}: nod: unknown key; did you mean 'node'? (at line 1)\n"
    assert (result.returncode, result.stderr) == (2, told)


def test_an_agent_is_ready_without_its_broker_and_says_why(deployment, config, systemd, tmp_path):
    listener, watched = systemd
    other = ensure_certificates(tmp_path / "ca", tmp_path / "server", ["127.0.0.1"])
    config.with_name("ca.crt").write_bytes(other)
    command = [*BARE_PYTHON, deployment.zipapp, "run", "--config", config]
    agent = deployment.processes.start(*command, env=watched)
    assert [listener.recv(99), listener.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
    assert "certificate verify failed" in agent.wait_for_event("link.failed")["reason"]


def test_the_zipapp_holds_the_agent_its_dependencies_and_their_licences(deployment):
    with zipfile.ZipFile(deployment.zipapp) as archive:
        names = archive.namelist()
    packages = {name.partition("/")[0] for name in names if "/" in name}
    assert packages == {"node_agent", "paho", "serial", "structlog", "licenses"}
    licensed = {name.split("/")[1] for name in names if "/LICENSE" in name}
    assert licensed == {"paho-mqtt", "pyserial", "structlog"}


def test_the_agent_imports_nothing_heavy_even_where_it_could():
    code = "import sys, node_agent.cli, node_agent.check; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"controller", "firmware_stubs", "numpy", "pydantic"} & set(loaded)
    assert "node_agent.down" not in loaded

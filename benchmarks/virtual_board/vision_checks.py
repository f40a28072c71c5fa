"""A board with no internet gets numpy from the boards file, and runs the vision example."""

import base64
import io
import json
import re
import shutil
from datetime import UTC, datetime

from PIL import Image, ImageStat

from benchmarks.virtual_board import leases
from benchmarks.virtual_board.host import CLONE, require, until
from benchmarks.virtual_board.lone_node import NAME, LoneNode
from controller.client import read_request

# As on a real board, in place of the shelf. The board cannot reach them.
_SOURCES = """\
deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] {debian} bookworm main
deb {debian}-security bookworm-security main
""".format(debian="http://deb.debian.org/debian")
_EXAMPLE = CLONE / "examples/features.toml"
_PICTURES = 20  # in each mode
_FEATURE_BYTES = 20
_AGENT = "systemctl show -PInvocationID vsn-agent"
_HOGS = {
    "memory_kb": 'hoard = [b"x" * 10**6 for _ in range(300)]\n',
    "cpu_mips": "while True:\n    pass\n",
}


def a_board_with_a_camera_gets_pillow(node: LoneNode) -> str:
    node.board.sh(f"cat > /etc/apt/sources.list <<'END'\n{_SOURCES}END")
    require(not node.board.sh("ip route show default"), "the board has a way to the internet")
    remark = _install(node, "PIL")
    outcome = node.client.plan(read_request(_EXAMPLE))
    require(not outcome.admitted and "numpy" in outcome.reason, f"without numpy: {outcome}")
    return f"{remark}; the example is rejected: {outcome.reason}"


def it_gets_numpy_from_the_boards_file(node: LoneNode) -> str:
    remark = _install(node, "numpy", "python3-numpy")
    require("numpy" in (listing := node.vsn("node", "list")), f"`vsn node list` shows {listing}")
    return remark


def a_run_with_nothing_to_change_restarts_nothing(node: LoneNode) -> str:
    agent, output = node.board.sh(_AGENT), node.playbook.run()
    require(" changed=0 " in output, "the playbook reports a change")
    require(node.board.sh(_AGENT) == agent, "the agent was restarted")
    return ""


def a_misspelt_package_leaves_the_agent_alone(node: LoneNode) -> str:
    agent = node.board.sh(_AGENT)
    _list(node, "python3-numppy")
    node.playbook.run_in_vain("no package 'python3-numppy' (did you mean 'python3-numpy'")
    require(node.board.sh(_AGENT) == agent, "the agent was restarted")
    node.board.sh("python3 -c 'import numpy'")
    return ""


def the_example_sends_features(node: LoneNode) -> str:
    usage = _run_example(node, "features")
    samples = [json.loads(sample.value) for sample in node.client.samples("features")]
    counts = [len(base64.b64decode(each["features"])) // _FEATURE_BYTES for each in samples]
    require(min(counts) > 0, f"a picture has no features: {counts}")
    return f"{len(counts)} pictures with {min(counts)} to {max(counts)} features; {usage}"


def the_example_sends_pictures(node: LoneNode) -> str:
    usage = _run_example(node, "picture")
    jpegs = [node.client.read_file("picture", file) for file in node.client.files("picture")]
    (node.folder / "picture.jpg").write_bytes(jpegs[-1])
    for jpeg in jpegs:
        image = Image.open(io.BytesIO(jpeg))
        kind = image.format, image.mode, image.size
        require(kind == ("JPEG", "RGB", (320, 240)), f"a picture is {kind}")
        saturation = ImageStat.Stat(image.convert("HSV")).mean[1]
        require(saturation > 100, "a picture does not show the driver's colour bars")
    require(
        len(set(jpegs)) == len(jpegs), "a picture came twice, though the driver's clock is in it"
    )
    return f"{len(jpegs)} JPEGs of 320 by 240; {usage}"


def a_limit_that_is_hit_is_named_in_the_log(node: LoneNode) -> str:
    return "; ".join(_await_limit(node, key, code) for key, code in _HOGS.items())


def a_package_that_is_taken_off_the_list_goes(node: LoneNode) -> str:
    _list(node)
    node.playbook.run()
    until(
        "the node to have only Pillow", lambda: {"numpy", "PIL"} & {*_importable(node)} == {"PIL"}
    )
    return ""


def _list(node: LoneNode, *packages: str) -> None:
    node.write_config(f'packages = {json.dumps(packages)}\n[sensors.camera]\nsource = "camera"\n')


def _install(node: LoneNode, module: str, *packages: str) -> str:
    def used_mb() -> float:
        return int(node.board.sh("sync; du -sxB1 /usr /var/lib/dpkg -c").split()[-2]) / 1e6

    before = used_mb()
    _list(node, *packages)
    node.playbook.run()
    until(f"the node to report {module}", lambda: module in _importable(node))
    return f"{module} {_importable(node)[module]}, in {used_mb() - before:.0f} MB more"


def _importable(node: LoneNode) -> dict[str, str]:
    return node.view.packages or {}


def _run_example(node: LoneNode, send: str) -> str:
    """Runs the shipped request, with only its id and `send` changed. Returns what it has used."""
    shutil.copy(_EXAMPLE.with_suffix(".py"), node.folder)
    request = re.sub(r'(?m)^(id|send) = "\w+"', rf'\1 = "{send}"', _EXAMPLE.read_text())
    (file := node.folder / f"{send}.toml").write_text(request)
    node.vsn("submit", file)

    def is_done() -> bool:
        data = node.client.lease(send).data
        require(not data.last_error, f"the program fails: {data.last_error}")
        return data.stored + len(list(node.client.files(send))) >= _PICTURES

    try:
        until(f"{_PICTURES} pictures", is_done)
    finally:
        cancelled_at = datetime.now(UTC)
        node.client.cancel(send)

    def is_reported() -> bool:
        reported_at = node.client.record(send).usage.reported_at
        return reported_at is not None and reported_at >= cancelled_at

    until("its last usage report", is_reported)
    (node.folder / f"{send}.json").write_text(shown := node.vsn("show", "--json", send))
    usage, guards = json.loads(shown)["usage"], node.view.guards
    require({*guards} >= {"cgroup", "user", "landlock", "seccomp"}, f"the sandbox has {guards}")
    basis = usage["basis"]
    require(basis["cpu_s"] == basis["peak_memory_kb"] == "measured", f"the usage is {basis}")
    return (
        f"{usage['cpu_s']:.1f} s of CPU in {usage['point_s']:.0f} s, "
        f"{usage['peak_memory_kb']:,} kB at most, {usage['sent_bytes']:,} bytes"
    )


def _await_limit(node: LoneNode, key: str, code: str) -> str:
    leases.submit(node, key, NAME, code)
    try:
        return until(
            f"its log to name {key}",
            lambda: next((line.text for line in node.client.logs(key) if key in line.text), ""),
            300,
        )
    finally:
        node.client.cancel(key)


CHECKS = (
    a_board_with_a_camera_gets_pillow,
    it_gets_numpy_from_the_boards_file,
    a_run_with_nothing_to_change_restarts_nothing,
    a_misspelt_package_leaves_the_agent_alone,
    the_example_sends_features,
    the_example_sends_pictures,
    a_limit_that_is_hit_is_named_in_the_log,
    a_package_that_is_taken_off_the_list_goes,
)

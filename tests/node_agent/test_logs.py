import json
import subprocess
import sys

from node_agent.logs import Throttle

SCRIPT = """
import logging, sys, structlog
from node_agent import logs
sys.stderr.isatty = lambda: {on_terminal}
logs.configure()
structlog.get_logger("controller.x").info("lease.running", request="r\\x1b[2J")
structlog.get_logger("controller.x").debug("node.heartbeat")
logging.getLogger("uvicorn").warning("slow %s", "client")
"""


def log_lines(on_terminal):
    command = [sys.executable, "-c", SCRIPT.format(on_terminal=on_terminal)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()


def test_off_a_terminal_every_line_is_json_even_from_a_library():
    own, library = map(json.loads, log_lines(on_terminal=False))
    assert (own["event"], own["request"], own["level"]) == ("lease.running", "r\x1b[2J", "info")
    assert (library["event"], library["message"]) == ("library.message", "slow client")


def test_on_a_terminal_lines_are_text_that_cannot_steer_it():
    own, _ = log_lines(on_terminal=True)
    assert "lease.running" in own
    assert not own.startswith("{")
    assert "\x1b[2J" not in own


def test_a_repeated_warning_is_counted_and_not_logged(mocker):
    log, now = mocker.Mock(), mocker.Mock(side_effect=[0, 1, 2, 61])
    throttle = Throttle(log, now)
    for _ in range(4):
        throttle.warning("message.malformed")
    assert [call.kwargs for call in log.warning.call_args_list] == [{}, {"suppressed": 2}]

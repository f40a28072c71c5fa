"""What the commands say of sleeping nodes, from the views of a controller on virtual time."""

import pytest

from controller.cli import leases, operate, sleep, watch
from controller.errors import InputError
from controller.service import operations, status
from controller.service.leases.records import OPERATOR
from tests.support.sites import AT_A, MIDDLE, request
from tests.support.sleeping import PERIOD_S, run_to, sleeping_rig


@pytest.fixture
def rig(make_rig):
    return sleeping_rig(make_rig)


def test_a_node_is_called_asleep_only_while_it_is_down(rig, capsys):
    rig.nodes["b"].power_off()
    run_to(rig, PERIOD_S + 80)
    states = watch.node_states(status.nodes(rig.controller))
    assert states == ["idle", "asleep, due in 2m", "missed, due in 2m"]
    operate.print_node(status.node_detail(rig.controller, "a", OPERATOR))
    assert "check-in   every 3m 20s\n  due   " in capsys.readouterr().out


def test_an_outcome_names_the_check_in(rig, capsys):
    leases.print_outcome(rig.plan(request("r", AT_A)), "yes", "no")
    assert ", at the next check-in of a\n" in capsys.readouterr().out


def test_a_drained_host_is_said_to_serve_on_until_it_is_relieved(rig):
    (host,) = rig.submit(request("r", MIDDLE)).hosts
    run_to(rig, PERIOD_S + 40)
    (note,) = operations.set_drained(rig.controller, host, True).node.notes
    other = "b" if host == "a" else "a"
    assert note.startswith(f"{host} serves on for up to 3m, until the check-in of {other}; do not")
    run_to(rig, 2 * PERIOD_S + 5)
    assert not rig.node(host).notes


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"length": "1h"}, "ids of nodes or --all"),
        ({"names": ["a"]}, "--for DURATION or --end"),
        ({"every": True, "end": True, "wait": True}, "does not go with --end"),
        ({"every": True, "length": "31d"}, "at most 30d"),
    ],
)
def test_keep_up_refuses_what_is_unclear(given, cause):
    with pytest.raises(InputError, match=cause):
        sleep.keep_up(**given)

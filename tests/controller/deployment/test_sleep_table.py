"""Which node gets which [sleep] table."""

from node_agent.config import read_config
from node_agent.down.config import SleepConfig
from tests.controller.deployment.test_provision import gateway, provision
from tests.support.sites import chain, write_site

SITE = chain(4, check_in_s=3600, idle_w=1.1, sleep_w=0.03)


def run(folder, boards):
    (folder / "boards.toml").write_text(boards)
    site = write_site(folder / "site.toml", SITE)
    done = provision(site, folder / "boards.toml", gateway(), folder / "out")
    files = folder.glob("out/nodes/*/agent.toml")
    return {path.parent.name: read_config(path).board.sleep for path in files}, done.sensor_warnings


def test_all_but_sinks_inherit_it_unless_their_way_is_another(tmp_path):
    boards = """
        sleep = { way = "timer", command = ["arm"], shut_down = true }
        nodes.b.sleep = { way = "mem", sleep_w = 0.25 }
        nodes.c.sleep.shut_down = false
    """
    tables = {
        "s": None,
        "a": SleepConfig("timer", command=("arm",), shut_down=True, sleep_w=0.03),
        "b": SleepConfig("mem", sleep_w=0.25),
        "c": SleepConfig("timer", command=("arm",), sleep_w=0.03),
    }
    assert run(tmp_path, boards) == (tables, [])


def test_check_ins_without_a_way_down_are_warned_of(tmp_path):
    (warning,) = run(tmp_path, 'nodes.a.sleep.way = "mem"')[1]
    assert warning.startswith("b, c will stay up in spite of check_in_s")

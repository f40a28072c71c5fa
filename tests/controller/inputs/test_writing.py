import tomllib

from controller.inputs.files import read_site, read_workload
from controller.inputs.writing import site_toml, workload_jsonl
from controller.simulation.scenario import Scenario
from tests.support.sites import site


def test_a_site_reads_back_the_same(tmp_path):
    places = {'the "sink"': (0, 0), "café 🌲": (1e-7, -2.5), "roof": (1e12, 3)}
    own = {"roof": {"z": 4.5, "mains": True, "sensors": ["camera", "mic"], "idle_w": 0}}
    described = site(places, nodes=own, idle_w=0.3, sensors=["mic"], radio={"tx_power_dbm": 0})
    path = tmp_path / "site.toml"
    path.write_text(site_toml(described), encoding="utf-8")
    assert read_site(path) == described


def test_a_scenario_spells_out_the_papers_keys_and_no_others(tmp_path):
    described, workload = Scenario(1).generate(0)
    written = tomllib.loads(site_toml(described))
    assert " ".join(written["defaults"]) == (
        "bandwidth_bps memory_kb cpu_mips battery_j sensing_range_m wake_j code_transfer_j"
    )
    assert " ".join(written["radio"]) == (
        "tx_power_dbm sensitivity_dbm interference_dbm path_loss_exponent antenna_gain "
        "power_control"
    )
    assert {key for node in written["nodes"] for key in node} == {"id", "x", "y", "sink"}

    path = tmp_path / "workload.jsonl"
    path.write_text(workload_jsonl(workload))
    assert read_workload(path) == workload
    assert "sensor" not in path.read_text()

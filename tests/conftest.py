import pytest
import structlog
from hypothesis import HealthCheck, settings

from tests.support.processes import Mosquitto, Processes
from tests.support.rig import Rig

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def events():
    """Every log event of the test, as a dict."""
    with structlog.testing.capture_logs() as captured:
        yield captured


@pytest.fixture
def make_rig(tmp_path, events):
    rigs = []

    def make(site, **options):
        rigs.append(Rig(site, tmp_path / f"state-{len(rigs)}", events, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.stop_controller()


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def mosquitto(processes):
    broker = Mosquitto(processes)
    broker.start()
    return broker

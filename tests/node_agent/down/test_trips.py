"""Both ways down on an emulated kernel, and the verdict on each kind of return."""

import errno

import pytest

from node_agent.battery import Rest
from node_agent.down import timer
from node_agent.down.config import SleepConfig
from node_agent.down.trips import Trips
from node_agent.protocol.messages import Readiness
from node_agent.saving.storage import FileStorage
from tests.support.kernel import RTC
from tests.support.machine import PowerCut

PERIOD_S = 3600


class Bench:
    def __init__(self, kernel, **keys):
        self.kernel, self.keys = kernel, keys
        self.storage = FileStorage(kernel.root / "state", "site", "a")
        self.start()

    def start(self):
        self.storage.close()
        self.trips = Trips("a", SleepConfig(**self.keys), "", self.storage, self.kernel.root)
        return self.trips.after_start()

    def hear(self):
        return self.trips.take_schedule(PERIOD_S, PERIOD_S - self.kernel.true_s % PERIOD_S)

    def sleep(self, seconds=1000, *, is_trial=False, late_s=0):
        """After a power cut, the board boots `late_s` after its alarm."""
        self.hear()
        if is_trial:
            self.trips.prepare_trial()
        try:
            self.trips.go(seconds, 500)
        except OSError as error:
            return self.trips.after_go(error)
        except PowerCut:
            self.kernel.boot(off_s=self.trips.proof.saved.trip.seconds + late_s)
            return self.start()
        return self.trips.after_go(None)

    @property
    def verdict(self):
        return self.trips.readiness, self.trips.proof.saved.reason


@pytest.fixture
def mem(kernel):
    bench = Bench(kernel, way="mem", sleep_w=0.25)
    assert bench.verdict == (Readiness.UNPROVEN, "it has never been tried")
    bench.sleep(is_trial=True)
    return bench


@pytest.fixture
def cut(kernel, mocker):
    """Its timer's command and its systemctl note their calls in the file `calls`."""
    (kernel.root / "bin").mkdir()
    for name in ("arm", "systemctl"):
        path = kernel.root / "bin" / name
        path.write_text(f'#!/bin/sh\necho {name} "$@" >> {kernel.root}/calls\n')
        path.chmod(0o755)
    mocker.patch.object(timer, "time").sleep.side_effect = PowerCut
    return Bench(kernel, way="timer", command=(str(kernel.root / "bin/arm"), "-s"), shut_down=True)


def warned(events):
    return [each["event"] for each in events if each["log_level"] == "warning"]


def test_a_proven_suspend_wakes_by_the_rtcs_own_time(mem, kernel, events):
    assert (mem.trips.readiness, mem.trips.wake_s) == (Readiness.READY, 1)
    kernel.alarm_at = 2**31  # somebody's leftover
    arrival = mem.sleep()
    assert (kernel.suspends, kernel.alarm_at, warned(events)) == ([15, 1000], None, [])
    assert (arrival.is_routine, arrival.rest) == (True, Rest(500, 1000, 0.25, 0))


def test_a_proof_outlasts_a_reboot_but_not_another_way_or_kernel(mem, kernel):
    kernel.boot()
    mem.keys["hold_s"] = 10
    assert (mem.start().has_slept, mem.trips.readiness) == (False, Readiness.READY)
    mem.keys["way"] = "freeze"
    mem.start()
    assert mem.trips.readiness is Readiness.UNPROVEN
    mem.keys["way"] = "mem"
    (kernel.root / "proc/sys/kernel/osrelease").write_text("6.12.0")
    mem.start()
    assert "has changed" in mem.verdict[1]


@pytest.mark.parametrize(
    ("name", "content", "told"),
    [
        ("sys/power/state", "freeze", "has no mem; it offers: freeze"),
        ("sys/power/mem_sleep", "[s2idle]", "no more than freeze"),
        (f"{RTC}/wakealarm", None, "has no alarm"),
        (f"{RTC}/device/power/wakeup", "disabled", "is disabled"),
    ],
)
def test_what_a_board_lacks_is_named_before_a_trial(kernel, name, content, told):
    (path := kernel.root / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode()) if content else path.unlink()
    with pytest.raises(OSError, match=told):
        Bench(kernel, way="mem").trips.prepare_trial()


@pytest.mark.parametrize(
    ("name", "value", "told"),
    [
        ("has_deaf_rtc", True, "reads nothing after it was set"),
        ("errors", {"wakeup_count": [errno.EROFS]}, "needs the drop-in"),
        ("wakes_late_s", -14, "woke 14 s before its alarm"),
        ("wakes_late_s", 900, "woke 900 s after its alarm"),
    ],
)
def test_a_trial_that_goes_wrong_fails_with_its_cause(mem, kernel, name, value, told):
    setattr(kernel, name, value)
    assert not mem.sleep(is_trial=True).is_routine
    mem.start()
    assert (mem.verdict[0], told in mem.verdict[1]) == (Readiness.FAILED, True), mem.verdict


def test_a_wake_up_event_only_delays_a_suspend(mem, kernel, events, mocker):
    mocker.patch("node_agent.down.suspend._RETRY_S", 0)
    kernel.errors = {"wakeup_count": [errno.EINVAL], "state": [errno.EBUSY]}
    assert (mem.sleep().is_routine, warned(events)) == (True, [])
    kernel.errors = {"state": [errno.EBUSY] * 3}
    arrival = mem.sleep()
    assert (arrival.is_routine, arrival.late_s, kernel.alarm_at) == (False, -1001, None)
    assert (mem.trips.readiness, warned(events)) == (Readiness.READY, ["sleep.mishap"])


def test_early_wakes_fail_only_if_they_keep_coming_and_save_little(mem, kernel):
    for late_s in (-990, -990, 0, *[-100] * 6, -990, -990, -990):
        kernel.wakes_late_s = late_s
        assert mem.sleep().late_s == late_s - 1
    assert mem.trips.readiness is Readiness.READY
    mem.sleep()
    assert mem.verdict[1].startswith("5 sleeps in a row went wrong")


def test_a_freeze_pauses_the_watchdogs_of_other_services(cut, kernel):
    Bench(kernel, way="freeze").sleep(is_trial=True)
    calls = (kernel.root / "calls").read_text().splitlines()
    assert calls == [f"systemctl service-watchdogs {state}" for state in ("no", "yes")]


def test_one_missed_alarm_is_a_failure(mem, kernel):
    kernel.wakes_late_s = 5000
    mem.sleep()
    assert mem.trips.readiness is Readiness.FAILED


def test_a_board_that_never_resumes_fails_its_trial_or_on_the_second_time(mem, mocker):
    mocker.patch("node_agent.down.suspend.Suspend.go", side_effect=PowerCut)
    assert not mem.sleep().has_slept
    assert mem.trips.readiness is Readiness.READY  # as after a change of its battery
    mem.sleep()
    assert mem.trips.readiness is Readiness.FAILED
    mem.sleep(is_trial=True)
    assert mem.verdict == (Readiness.FAILED, "the board never resumed, but was reset or lost power")


def test_a_board_that_cannot_save_stays_up(mem, kernel, mocker):
    mocker.patch("os.fsync", side_effect=OSError(errno.EIO, "Input/output error"))
    assert (mem.sleep().is_routine, kernel.suspends) == (False, [15])
    mem.storage.close()


def test_a_timer_is_proven_by_the_controllers_schedule(cut, kernel, events):
    with pytest.raises(OSError, match="check_in_s of 270 or more"):
        cut.trips.prepare_trial()
    cut.sleep(is_trial=True, late_s=20)
    assert (kernel.root / "calls").read_text() == "arm -s 90\nsystemctl --no-block poweroff\n"
    assert cut.trips.readiness is Readiness.UNPROVEN
    kernel.pass_time(5000)
    assert cut.hear()
    assert (cut.trips.readiness, cut.trips.wake_s) == (Readiness.READY, pytest.approx(60))
    arrival = cut.sleep(late_s=25)
    assert (arrival.is_routine, arrival.rest) == (True, Rest(500, 1000, 0, 40))
    assert (cut.hear(), warned(events)) == (True, [])


def test_the_alarm_follows_a_boot_that_has_become_slower(cut):
    cut.sleep(is_trial=True)
    wakes_s = []
    for late_s in (0, 40, 40, 40):
        cut.hear()
        cut.sleep(late_s=late_s)
        cut.hear()
        wakes_s.append(cut.trips.wake_s)
    assert wakes_s == pytest.approx([40, 60, 70, 75])


@pytest.mark.parametrize(
    ("late_s", "told"), [(1800, "1,800 s after the alarm"), (-80, "or 80 s before it")]
)
def test_a_trial_that_somebody_or_a_reboot_ends_has_failed(cut, late_s, told):
    cut.sleep(is_trial=True, late_s=late_s)
    assert not cut.hear()
    assert (cut.verdict[0], told in cut.verdict[1]) == (Readiness.FAILED, True), cut.verdict


def test_a_clock_that_is_right_shows_a_trial_that_is_whole_periods_late(cut, mocker):
    mocker.patch("time.time", side_effect=lambda: 1.8e9 + cut.kernel.true_s)
    cut.sleep(is_trial=True, late_s=2 * PERIOD_S)
    cut.hear()
    assert "7,200 s after the alarm, so not" in cut.verdict[1]


def test_a_timer_fails_when_its_board_is_switched_on_by_hand_twice_in_a_row(cut):
    cut.sleep(is_trial=True)
    for late_s in (-500, 0, 900, 900):
        cut.hear()
        assert cut.trips.readiness is Readiness.READY
        cut.sleep(late_s=late_s)
    cut.hear()
    assert cut.trips.readiness is Readiness.FAILED


def test_a_timer_that_is_not_armed_never_halts_the_board(cut, kernel):
    cut.sleep(is_trial=True)
    (kernel.root / "calls").unlink()
    (kernel.root / "bin/arm").write_text("#!/bin/sh\necho no answer on I2C >&2; exit 1")
    cut.sleep()
    assert cut.trips.readiness is Readiness.READY
    cut.sleep(is_trial=True)
    assert cut.verdict[1].endswith("arm exited with status 1: no answer on I2C")
    assert not (kernel.root / "calls").exists()


def test_a_timer_that_is_armed_and_cuts_nothing_fails_at_once(cut):
    cut.sleep(is_trial=True)
    timer.time.sleep.side_effect = None
    cut.sleep()
    assert cut.verdict == (
        Readiness.FAILED,
        "the board stayed up: the timer did not cut the power in 60 s",
    )


def test_an_alarm_that_could_ring_before_the_cut_is_never_set(cut, kernel, events):
    cut.trips.called_off.set()  # or it would wait
    cut.sleep(70)
    assert (warned(events), (kernel.root / "calls").exists()) == (["sleep.too_short"], False)

"""Many seeded schedules of faults: `python -m benchmarks.faults [COUNT] [--first SEED]`."""

import argparse
import functools
import multiprocessing
import sys
import traceback

from tests.support.faults import STEPS, Schedule, run_schedule
from tests.support.sleep_faults import CalmSchedule, SleepySchedule

KINDS = {"awake": Schedule, "sleepy": SleepySchedule, "calm": CalmSchedule}
_MIX = "awake", "sleepy", "awake", "sleepy", "calm"  # by seed


def failure_of(kind: str | None, seed: int) -> str:
    kind = kind or _MIX[seed % len(_MIX)]
    try:
        run_schedule(seed, kind=KINDS[kind])
    except Exception:
        return f"seed {seed}, {kind}: {traceback.format_exc(limit=-3)}"
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--kind", choices=KINDS, help="by default they take turns")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    failures, run = 0, functools.partial(failure_of, arguments.kind)
    with multiprocessing.Pool(arguments.jobs) as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        for failure in filter(None, pool.imap_unordered(run, seeds, chunksize=10)):
            failures += 1
            print(failure, flush=True)
    print(f"{arguments.count} schedules of {STEPS} steps, {failures} failed")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()

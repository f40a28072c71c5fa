"""Many seeded schedules of faults: `python -m benchmarks.faults [COUNT] [--first SEED]`."""

import argparse
import multiprocessing
import sys
import traceback

from tests.support.faults import STEPS, run_schedule


def failure_of(seed: int) -> str:
    try:
        run_schedule(seed)
    except Exception:
        return f"seed {seed}: {traceback.format_exc(limit=-3)}"
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    failures = 0
    with multiprocessing.Pool(arguments.jobs) as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        for failure in filter(None, pool.imap_unordered(failure_of, seeds, chunksize=10)):
            failures += 1
            print(failure, flush=True)
    print(f"{arguments.count} schedules of {STEPS} steps, {failures} failed")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()

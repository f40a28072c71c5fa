import argparse
import logging
import sys
import tempfile
from pathlib import Path

import structlog

from benchmarks import soak
from benchmarks.soak import crowd, year

PARTS = {"year": year.run, "crowd": crowd.run}


def main() -> None:
    parser = argparse.ArgumentParser(description=soak.__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=PARTS, help="default: both")
    chosen, faults = parser.parse_args().part, []
    structlog.configure(
        wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR),
        cache_logger_on_first_use=True,
    )
    for name in [chosen] if chosen else PARTS:
        with tempfile.TemporaryDirectory(prefix="vsn-soak-") as folder:
            readings = PARTS[name](Path(folder))
        readings.print()
        print()
        faults += [f"{name}: {fault}" for fault in readings.faults()]
    print(*faults or ["Every history was full and within its bound, and nothing grew."], sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()

"""`priced` against `mixed` on instances that it was not tuned on, in five circumstances.

    python -m benchmarks.held_out [--sets N] [--seed N]

`mixed` reads no service date, so one run of it stands for all but the workload booked ahead.
"""

import argparse
from collections import Counter, defaultdict

from benchmarks.families import FAMILIES, HOUR_S, INTERVAL_H, Instance, booked_ahead, instances
from controller.cli.output import print_table
from controller.model.network import Network
from controller.simulation.replay import Change, play
from controller.strategies.catalog import make_strategy

FIRST_SEED = 100_000  # tuning takes its seeds from below this
_TIME_LIMIT_S = 30


def tally(instance: Instance, strategy: str, interval_h: float | None) -> Counter[str]:
    site = instance.site.model_copy(update={"service_interval_h": interval_h})
    counts: Counter[str] = Counter()
    for step in play(Network(site), instance.workload, make_strategy(strategy, _TIME_LIMIT_S)):
        if isinstance(step, Change):
            counts["migrations"] += len(step.turn.handed_over)
            continue
        counts["migrations"] += len(step.moves)
        counts["fallbacks"] += bool(step.fallback)
        if step.admitted:
            counts.update(["admitted", instance.family])
            counts["early"] += step.ledger.now_s < INTERVAL_H * HOUR_S / 2
    return counts


def compare(instance: Instance) -> dict[str, tuple[Counter[str], Counter[str]]]:
    """By circumstance: what `priced` did, and what `mixed` did."""
    ahead = instance._replace(workload=booked_ahead(instance.workload))
    plain, mixed = (tally(instance, name, INTERVAL_H) for name in ("priced", "mixed"))
    return {
        "plain": (plain, mixed),
        "half booked ahead": (tally(ahead, "priced", INTERVAL_H), tally(ahead, "mixed", None)),
        "no interval": (tally(instance, "priced", None), mixed),
        "demand stops at 200 of 400 h": (tally(instance, "priced", 2 * INTERVAL_H), mixed),
        # Neither looks at later arrivals, so this is the first half of the plain run.
        "demand stops at 100 of 200 h": (_early(plain), _early(mixed)),
    }


def _early(counts: Counter[str]) -> Counter[str]:
    return Counter(admitted=counts["early"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=2, help="of 21 instances each")
    parser.add_argument("--seed", type=int, default=FIRST_SEED)
    arguments = parser.parse_args()

    totals = defaultdict(lambda: (Counter(), Counter()))
    for instance in instances(arguments.seed, arguments.sets):
        for circumstance, runs in compare(instance).items():
            for total, counts in zip(totals[circumstance], runs, strict=True):
                total.update(counts)

    rows = [
        [
            circumstance,
            ours["admitted"],
            theirs["admitted"],
            *(_lead(ours[key], theirs[key]) for key in ("admitted", *FAMILIES)),
            *(each.get("migrations", "") for each in (ours, theirs)),
            ours.get("fallbacks", ""),
        ]
        for circumstance, (ours, theirs) in totals.items()
    ]
    headings = ["priced", "mixed", "lead", *FAMILIES, "migrations", "mixed's", "fallbacks"]
    print_table(["circumstance", *(f">{heading}" for heading in headings)], rows)


def _lead(ours: int, theirs: int) -> str:
    return f"{ours / theirs - 1:+.1%}" if theirs else ""


if __name__ == "__main__":
    main()

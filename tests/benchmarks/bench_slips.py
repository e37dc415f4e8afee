"""How often a slip in the data, or another origin and unit, changes a fit in silence.

Run with: python tests/benchmarks/bench_slips.py [first seed] [seeds for each form]
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from ordinary_problems import FORMS, invariance_outcome, slip_outcome


def slips(first=50_000, seeds=100):
    """Print the counts. A hundred seeds make 2,000 problems."""
    with_slip, restated, doubted = Counter(), Counter(), Counter()
    for number, name in enumerate(FORMS):
        for seed in range(first + number * seeds, first + (number + 1) * seeds):
            warned, outcome = slip_outcome(name, seed)
            change = invariance_outcome(name, seed)
            with_slip[outcome] += 1
            restated[change] += 1
            doubted[name] += warned
            if outcome == "silently wrong" or change != "same":
                print(name, seed, outcome, change, sep="; ")
    print(f"{with_slip.total():,} problems")
    print("with a slip:", dict(with_slip))
    print("in other units:", dict(restated))
    print(f"clean fits warned of: {doubted.total()}", dict(+doubted))


if __name__ == "__main__":
    slips(*map(int, sys.argv[1:]))

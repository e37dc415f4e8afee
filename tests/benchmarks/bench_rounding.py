"""How often rounded input is fitted rightly, warned of, refused, or fitted wrongly in silence.

Run with: python tests/benchmarks/bench_rounding.py [first seed] [number of seeds]
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from rounding_problems import trials

OUTCOMES = ("right", "warned, right", "warned, wrong", "refused", "silently wrong")


def rounding(first=200_000, seeds=1000):
    """Print the counts. Ten seeds make 202 problems, since most are held in 25 ways."""
    counts = Counter()
    for seed, kind, holding, outcome in trials(range(first, first + seeds), 25):
        counts["weak true relation" if kind == "weak" else holding.family, outcome] += 1
        if outcome == "silently wrong":
            print(seed, kind, holding)
    print("| held as |", " | ".join(OUTCOMES), "|")
    for family in sorted({family for family, _ in counts}):
        print(f"| {family} |", " | ".join(f"{counts[family, o]:,}" for o in OUTCOMES), "|")
    print(f"{counts.total():,} problems")


if __name__ == "__main__":
    rounding(*map(int, sys.argv[1:]))

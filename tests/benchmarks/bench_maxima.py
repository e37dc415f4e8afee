"""How often the estimate of V is not the highest maximum, by a dense search from many starts.

Run with: python tests/benchmarks/bench_maxima.py [word ...] --cache FILE. It runs the forms whose
names have any of the words, or else all of them. The dense searches take some minutes, and are
kept in the file. The columns count the problems in which our llf is:

missed   lower than the reference by over 0.01, with no warning
warned   as much lower, with a warning
near     lower by at most 1 than at a range beyond ten times the sites' extent, as is meant
higher   higher by over 0.01, so that the reference has missed

`warnings` and `errors` count those among all the problems. `problem(seed)` gives one to look into.
"""

import argparse
import json
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from maxima_problems import FORMS, form_of, problem
from timing import report

LOWER, FAR_GAIN = 0.01, 1.0
COLUMNS = "problems", "missed", "warned", "near", "warnings", "errors", "higher"


def reference(seed, own, cache):
    """Return a problem's reference, from the cache unless the problem has changed since."""
    mark, kept = float(np.abs(own.rows).sum()), cache.get(str(seed))
    if kept is None or not np.isclose(kept[0], mark, rtol=1e-6):
        with np.errstate(all="ignore"):
            cache[str(seed)] = kept = [mark, *own.reference()]
    return kept[1:]


def judge(own, highest, highest_near):
    """Return the columns that a problem counts in, the time of our fit, and a line about it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            res = own.fit()
        except Exception as error:
            return ["errors"], time.perf_counter() - start, repr(error)
        seconds = time.perf_counter() - start
    told = [w for w in caught if not issubclass(w.category, (DeprecationWarning, FutureWarning))]
    columns, loss = ["warnings"] if told else [], highest - res.llf
    if loss < -LOWER:
        columns.append("higher")
    elif not loss <= LOWER:
        is_near = "range" in res.V_params and res.V_params["range"] <= 10 * extent(own.data)
        is_meant = is_near and loss <= FAR_GAIN and res.llf >= highest_near - LOWER
        columns.append("near" if is_meant else "warned" if told else "missed")
    return columns, seconds, f"lower by {loss:.3f}. {told[0].message if told else ''}"


def extent(data):
    return np.hypot(*np.ptp(data[["east", "north"]].to_numpy(), axis=0))


def run(seeds, cache, verbose):
    found, times = defaultdict(list), defaultdict(list)
    for seed in seeds:
        own = problem(seed)
        columns, seconds, line = judge(own, *reference(seed, own, cache))
        if verbose and columns:
            print(f"{seed} {own.form}: {', '.join(columns)}: {line:.200}", flush=True)
        for form in own.form, "all":
            times[form].append(seconds)
            for column in "problems", *columns:
                found[form, column].append(seed)
    print(f"{'':<28}", *(f"{column:>8}" for column in (*COLUMNS, "ms")), " seeds missed")
    for form in filter(times.get, [*FORMS, "all"]):
        counts = (f"{len(found[form, column]):>8}" for column in COLUMNS)
        missed = found[form, "missed"] if form in FORMS else []
        print(f"{form:<28}", *counts, f"{1e3 * np.mean(times[form]):>8.1f} ", *missed)
    report("misses in 1,000", 1000 * len(found["all", "missed"]) / len(seeds), at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="parts of the forms' names, in any case")
    parser.add_argument("--count", type=int, default=2000, help="of seeds, over all the forms")
    parser.add_argument("--offset", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="just these")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the references")
    parser.add_argument("--verbose", action="store_true", help="tell of each unusual problem")
    given = parser.parse_args()
    words = [word.lower() for word in given.words] or [""]
    seeds = given.seeds or range(given.offset, given.offset + given.count)
    seeds = [seed for seed in seeds if any(word in form_of(seed).lower() for word in words)]
    if not seeds:
        parser.error(f"no problem is selected; the forms are: {'; '.join(FORMS)}")
    kept = json.loads(given.cache.read_text()) if given.cache and given.cache.exists() else {}
    cache = dict(kept)
    try:
        run(seeds, cache, given.verbose)
    finally:
        if given.cache and cache != kept:
            given.cache.write_text(json.dumps(cache))

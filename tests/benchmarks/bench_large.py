"""Memory and speed of fits in chunks and on Dask.

Run with: python tests/benchmarks/bench_large.py [rows]
"""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from sm_singular import fit_chunks

from timing import best_time, report

P, CHUNK = 10, 100_000
COLUMNS = [f"x{j}" for j in range(P)]
FORMULA = f"y ~ {' + '.join(COLUMNS)}"


def make(seed, rows=CHUNK):
    rng = np.random.default_rng(seed)
    X, v = rng.random((P, rows)), rng.uniform(0.5, 2.0, rows)
    y = X.sum(axis=0) + np.sqrt(v) * rng.standard_normal(rows)
    return pd.DataFrame({**dict(zip(COLUMNS, X, strict=True)), "y": y, "v": v})


def alone(rows):
    """Print the time of one fit, less that of making its data, and the process's peak memory."""
    making = 0.0

    def chunks():
        nonlocal making
        for seed in range(rows // CHUNK):
            start = time.perf_counter()
            chunk = make(seed)
            making += time.perf_counter() - start
            yield chunk

    total = best_time(lambda: fit_chunks(FORMULA, chunks(), V="v").bse, 1)
    unit = 1 if sys.platform == "darwin" else 1024
    print(total - making, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def growth(rows):
    def run(count):
        command = [sys.executable, __file__, "--alone", str(count)]
        return map(float, subprocess.check_output(command, text=True).split())

    (short, small), (long, large) = run(rows // 10), run(rows)
    work, detail = f"{rows:,} rows by {P} columns", f"{small / 1e6:.0f} MB for a tenth"
    report(f"{work}: peak MB of the process", large / 1e6, at_most=500, detail=detail)
    detail = f"{long:.3g} s, {short:.3g} s for a tenth"
    report("    time over that of a tenth of the rows", long / short, at_most=12, detail=detail)


def rate(rows=1_000_000):
    chunks = [make(seed) for seed in range(rows // CHUNK)]
    whole = pd.concat(chunks, ignore_index=True)
    weights = 1 / whole.v
    peer = best_time(lambda: smf.wls(FORMULA, whole, weights=weights).fit().bse)
    ours = best_time(lambda: fit_chunks(FORMULA, chunks, V="v").bse)
    detail = f"{rows / ours:,.0f} rows a second, peer {rows / peer:,.0f}"
    report(f"{rows:,} rows in chunks, against smf.wls in memory", peer / ours, 2, detail=detail)


def on_dask(rows):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    size = 5 * CHUNK
    frame = dd.from_map(make, range(max(rows // size, 2)), rows=size, meta=make(0, 0))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster):
            # The first run also has the workers import the package.
            took = best_time(lambda: smf.glm_singular(FORMULA, frame, V="v").fit().bse, 2)
        count = size * frame.npartitions
        work = f"Dask, {workers} worker{'s' * (workers > 1)}, {count:,} rows made in the workers"
        print(f"{work:<62} {took:>9.4g}  s, {count / took:,.0f} rows a second", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        alone(int(sys.argv[2]))
    else:
        total = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000_000
        # A child's peak memory starts from its parent's, so this goes first.
        growth(total)
        rate()
        on_dask(total)

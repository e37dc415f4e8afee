"""Timing, memory and reporting for the benchmarks, which are no part of the test run."""

import time
import tracemalloc


def best_time(work, repeat=3):
    """Return the shortest of several runs, in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_memory(work):
    """Return the most bytes that `work` holds at once, beyond what was there."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def report(work, figure, at_least=None, at_most=None, detail=""):
    """Print one figure beside its target."""
    met = figure >= at_least if at_most is None else figure <= at_most
    target = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
    verdict = "met" if met else "MISSED"
    print(f"{work:<62} {figure:>9.4g}  {target:<9} {verdict:<6} {detail}", flush=True)


def compare(work, ours, peer, at_least):
    """Report how many times as fast as the peer we are, given both times."""
    report(work, peer / ours, at_least, detail=f"{1e3 * ours:.4g} ms, peer {1e3 * peer:.4g} ms")

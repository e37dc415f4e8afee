"""Influence and recursive residuals: against statsmodels, against a fit, and as n grows.

An argument such as 0.1 shrinks the larger sizes by that factor, for a quick look.
"""

import sys
from functools import partial

import numpy as np
import statsmodels.api as sm

from sm_singular import BlockDiagonal, SingularGLS

from timing import best_time, compare, peak_memory, report

P = 10
BLOCK = 4

# Ten times the rows may cost this many times as much, and still count as linear.
LINEAR = 15


def regression(n):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, P - 1))])
    return X.sum(axis=1) + rng.standard_normal(n), X


def frame(res, groups=None):
    return res.get_influence(groups).summary_frame()


def against_statsmodels(n):
    y, X = regression(n)
    ours, peer = SingularGLS(y, X).fit(), sm.OLS(y, X).fit()
    times = best_time(partial(frame, ours)), best_time(lambda: peer.get_influence().summary_frame())
    compare(f"summary_frame, V = I, n = {n:,}", *times, at_least=100)


def dense(n):
    y, X = regression(n)
    definite = 0.5 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    centred = definite - definite.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    for name, V in (("dense V", definite), ("dense V, each row releases a relation", centred)):
        fit = best_time(lambda V=V: SingularGLS(y, X, V).fit())
        ours = best_time(partial(frame, SingularGLS(y, X, V).fit()))
        detail = f"{ours:.3g} s, fit {fit:.3g} s"
        report(f"summary_frame in fits, {name}, n = {n:,}", ours / fit, at_most=5, detail=detail)


def structured(kind, n):
    y, X = regression(n)
    rng = np.random.default_rng(1)
    if kind == "diagonal":
        return SingularGLS(y, X, rng.uniform(0.5, 2, n)).fit()
    if kind == "blocks":
        roots = rng.standard_normal((n // BLOCK, BLOCK, 2 * BLOCK))
        return SingularGLS(y, X, BlockDiagonal(roots @ roots.transpose(0, 2, 1))).fit()
    centring = np.eye(BLOCK) - 1 / BLOCK
    data = (centring @ np.column_stack([y, X[:, 1:]]).reshape(-1, BLOCK, P)).reshape(n, P)
    return SingularGLS(data[:, 0], data[:, 1:], BlockDiagonal(centring)).fit()


def growth(kind, small, large):
    works = {
        "influence by row": frame,
        "influence by group": lambda res: frame(res, np.arange(int(res.nobs)) // BLOCK),
        "influence by 50 groups": lambda res: frame(res, np.arange(int(res.nobs)) % 50),
        "recursive residuals": lambda res: res.get_recursive(),
    }
    fits = [structured(kind, n) for n in (small, large)]
    for name, work in works.items():
        for what, measure, unit, size in (
            ("time", partial(best_time, repeat=2), "s", 1),
            ("memory", peak_memory, "MB", 1e6),
        ):
            less, more = (measure(partial(work, res)) / size for res in fits)
            detail = f"{less:.3g} {unit} at {small:,}, {more:.3g} {unit} at {large:,}"
            report(f"{name}, {kind}: growth of {what}", more / less, at_most=LINEAR, detail=detail)


def main(share=1.0):
    against_statsmodels(2_000)
    dense(int(4_000 * share))
    small = int(100_000 * share) // BLOCK * BLOCK
    for kind in ("diagonal", "blocks", "singular blocks"):
        growth(kind, small, 10 * small)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

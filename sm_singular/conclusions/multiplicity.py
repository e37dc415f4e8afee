"""P-values and critical values that hold for a whole family of contrasts."""

from functools import lru_cache

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from statsmodels.stats.multitest import multipletests, multitest_alias

from ..inference.hypotheses.wald import f_tail, two_sided
from ..linalg.arrays import Floats, strips
from ..messages import listing, suggestion

TUKEY, SCHEFFE = "tukey", "scheffe"

# Beyond these df, t and F are their limits to eight digits; SciPy's F takes no infinity.
_MANY_DF = 1e8

# The nodes of each integral, and a range of normal variables that is too wide to occur.
_NODES, _WIDEST = 401, 50.0


def read_adjustment(adjust: str | None) -> str | None:
    """Return the standard name of an adjustment."""
    name = str(adjust).lower().replace("é", "e")
    known = {"none": None, TUKEY: TUKEY, SCHEFFE: SCHEFFE, **multitest_alias}
    if name not in known:
        raise ValueError(
            f"adjust is {adjust!r}.{suggestion(name, known)} Use {listing([TUKEY, SCHEFFE])}, "
            "None, or a method of statsmodels' multipletests, such as 'holm' or 'fdr_bh'."
        )
    return known[name]


def adjusted_pvalues(method: str, ratios: Floats, df: Floats, size: float, alpha: float) -> Floats:
    """Return the p-values of a family's t ratios; `size` counts its means, or is its rank."""
    if method == TUKEY:
        return range_tail(np.abs(ratios) * 2**0.5, size, df)
    if method == SCHEFFE:
        return f_tail(ratios**2 / size, size, np.minimum(df, _MANY_DF))
    pvalues = two_sided(ratios, df, True)
    if method == multitest_alias["holm"]:
        # statsmodels collects garbage here, which takes longer than a fit, for each family.
        order = np.argsort(pvalues)
        pvalues[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
        return np.minimum(pvalues, 1.0)
    with np.errstate(divide="ignore"):
        return np.asarray(multipletests(pvalues, alpha, method)[1])


def critical_values(method: str, df: Floats, size: float, alpha: float) -> Floats:
    """Return the half widths, in standard errors, of intervals that cover a family at once.

    A stepwise method has no intervals of its own, and gets those of its first step.
    """
    if method == TUKEY:
        distinct, at = np.unique(df, return_inverse=True)
        return np.array([range_quantile(alpha, size, each) for each in distinct])[at] / 2**0.5
    if method == SCHEFFE:
        return np.sqrt(size * stats.f.isf(alpha, size, np.minimum(df, _MANY_DF)))
    each = 1 - (1 - alpha) ** (1 / len(df)) if is_sidak(method) else alpha / len(df)
    return np.asarray(stats.t.isf(each / 2, df))


def is_sidak(method: str) -> bool:
    """Say whether a method of ``multipletests`` starts from Šidák's level, and not Bonferroni's."""
    return method in (multitest_alias["sidak"], multitest_alias["holm-sidak"])


# The studentized range. SciPy's takes a tenth of a second for a quantile, and under
# Satterthwaite's rule each contrast needs its own.


@lru_cache(maxsize=8)
def _log_range_tail(means: float) -> CubicSpline:
    """Tabulate the logarithm of the chance that some standard normals span more than w."""
    widths = _WIDEST * np.linspace(0, 1, _NODES)[1:, None] ** 2
    # The least of them is z, and another lies above z + w.
    z = np.linspace(-9, 9, _NODES) - widths / 2
    above = special.log_ndtr(-z)
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((means - 1) * np.log1p(-np.exp(special.log_ndtr(-z - widths) - above)))
    density = means * stats.norm.pdf(z) * np.exp((means - 1) * above)
    tails = np.sum(density * beyond, axis=1) * (z[0, 1] - z[0, 0])
    return CubicSpline(np.append(0.0, widths), np.log(np.append(1.0, tails)))


def range_tail(q: Floats, means: float, df: Floats) -> Floats:
    """Return the chance that the studentized range of some means exceeds each q."""
    tails, log_tail = np.empty(len(q)), _log_range_tail(means)
    for at in strips(len(q), 8 * _NODES):
        size, n = q[at, None], np.minimum(df[at, None], _MANY_DF)
        # Sum over u, the logarithm of the estimated deviation. For two means the terms peak here.
        peak, spread = -np.log1p(size**2 / (2 * n)) / 2, (2 * n) ** -0.5
        low = peak - 8 * spread - 25 / n
        step = (np.minimum(peak + np.log(means), 0) + 8 * spread - low) / (_NODES - 1)
        u = low + step * np.arange(_NODES)
        logs = stats.chi2.logpdf(n, n) + np.log(2 * n) + n * (u - np.expm1(2 * u) / 2)
        logs += log_tail(np.minimum(size * np.exp(u), _WIDEST))
        tails[at] = np.sum(np.exp(logs) * step, axis=1)
    return np.minimum(tails, 1.0)


def range_quantile(alpha: float, means: float, df: float) -> float:
    """Return the q whose `range_tail` is `alpha`."""
    # It lies between the values for one pair and, by Bonferroni's bound, for all pairs.
    low, high = (stats.t.isf(alpha / n, df) * 2**0.5 for n in (2, means * (means - 1)))

    def excess(q: float) -> float:
        return float(range_tail(np.array([q]), means, np.array([df]))[0] - alpha)

    if not 0 < alpha < 1 or not excess(low) > 0 > excess(high):
        return float(high if alpha < 1 else low)
    return float(brentq(excess, low, high, rtol=1e-10))

"""The critical lines of Brown, Durbin and Evans (1975), at any level."""

from numbers import Real

import numpy as np
from scipy import optimize, special, stats


def check_level(alpha: float) -> None:
    """Refuse what is not a level of significance."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha is {alpha!r}. Give a level between 0 and 1, such as 0.05.")


def cusum_constant(alpha: float) -> float:
    """Return a, such that Brownian motion crosses ``a (1 + 2t)`` by time 1 with `alpha` / 2."""
    check_level(alpha)

    def excess(a: float) -> float:
        return stats.norm.sf(3 * a) + np.exp(-4 * a * a) * stats.norm.cdf(a) - alpha / 2

    return optimize.brentq(excess, 0.0, 15.0)


def squares_margin(df: int, alpha: float) -> float:
    """Return Durbin's margin for the CUSUM of `df` squares; NaN if they are under four.

    At every second residual the CUSUM of squares is a uniform order statistic. An odd
    `df` gets the mean of its neighbours' margins.
    """
    check_level(alpha)
    if df < 4:
        return np.nan
    return float(np.mean([_margin(m, alpha / 2) for m in {df // 2 - 1, (df + 1) // 2 - 1}]))


def _margin(m: int, level: float) -> float:
    """Return c, such that ``j / (m + 1) - U(j) > c`` for some j has the chance `level`."""
    j = np.arange(1, m + 1)
    choose = special.gammaln(m + 1) - special.gammaln(j + 1) - special.gammaln(m - j + 1)

    def excess(c: float) -> float:
        # The sum runs over the last order statistic to cross the line.
        k = j[j / (m + 1) > c]
        height = k / (m + 1) - c
        logs = choose[k - 1] + k * np.log(height) + (m - k - 1) * np.log1p(-height)
        return (c + 1 / (m + 1)) * np.exp(logs).sum() - level

    # Massart's inequality bounds the root.
    return optimize.brentq(excess, 0.0, min(1.0, (-np.log(level) / m) ** 0.5 + 1 / m))

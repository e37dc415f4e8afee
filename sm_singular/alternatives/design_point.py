"""The best next observation (Jammalamadaka and Sengupta 1999, section 4).

Let the old errors explain the new one up to the variance theta, and let ``x_v`` be the
row that the same combination of the old rows makes. With ``C = C4`` and ``d = x - x_v``,
a new row x lowers ``p'Cp`` by ``(p'Cd)^2 / (theta + d'Cd)``.

In the metric of C, ``x_v`` has a part of length ``along`` on the line of p, and one of
length ``across`` beside it. The best x with ``x'Cx <= alpha`` keeps a share m of the
second part, and spends the rest, ``w = sqrt(alpha - (m across)^2)``, against the first.
What is left to maximise is ``(w + along)^2 / (theta + ((1 - m) across)^2)``. Its root is
a concave function over a convex one, so its only stationary point is the maximum::

    (1 - m) (alpha - m across^2 + along w) = m theta

The four cases of Theorem 4.5 are those in which either length is zero or not. Where the
old errors determine the new one, theta is zero and the same equation holds.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ..aliases import Hypothesis, Labelled, Values
from ..core.augmented import EXOG
from ..core.solution import Solution
from ..covariance.dense.blockwise import Blockwise
from ..data.numbers import as_floats
from ..data.rows import Rows
from ..display import Displayed, Overview
from ..errors import InvalidCovarianceError, NotEstimableError
from ..families.binding import naming_faults, report_doubt
from ..inference.fit import Fit
from ..linalg.arrays import Floats, Ints, as_array
from ..messages import listing
from ..sample.new_covariance import read_cross
from ..sample.sample import Sample
from ..tolerances import EPS, FUNCTION_NOISE, PRINTED_EIGENVALUE, STAND_OFF


@dataclass(frozen=True, eq=False, repr=False)
class DesignPoint(Displayed):
    """The best row for one more observation.

    Attributes
    ----------
    exog : ndarray or Series
        The row of the design.
    variance_before, variance_after : float
        Of the function's estimate, without the scale.
    """

    exog: Labelled
    variance_before: float
    variance_after: float

    def _overview(self) -> Overview:
        values = {"variance_before": self.variance_before, "variance_after": self.variance_after}
        return Overview("Best next row", values, pd.DataFrame({"exog": self.exog}))

    def __repr__(self) -> str:
        return (
            f"Best next row: the variance goes from {self.variance_before:.6g} to "
            f"{self.variance_after:.6g}, without the scale\n"
            + pd.Series(self.exog).to_string(float_format="{:.6g}".format)
        )


def optimal_design_point(
    fit: Fit, p: Hypothesis, alpha: float, V: Values, V_cross: Values
) -> DesignPoint:
    """Check the user's arguments, and return the best row for estimating ``p'beta``."""
    if isinstance(p, tuple) or np.shape(p) == (len(fit.params), 1):
        p = p.iloc[:, 0] if isinstance(p, pd.DataFrame) else np.ravel(p)
    functions = fit.functions(p)[0]
    if len(functions) != 1:
        raise ValueError(f"p holds {len(functions)} functions. Give one.")
    if not fit.solution.structure.is_estimable(functions)[0]:
        involved = np.flatnonzero((functions[0] != 0) & ~fit.solution.structure.estimable)
        raise NotEstimableError(
            "p'beta is not estimable, so it has no variance to lower: X does not determine "
            f"that combination of {listing([fit.names[j] for j in involved])}. "
            "Choose a function that is_estimable accepts, or observe the row p itself."
        )
    bound = as_floats(alpha, "alpha")
    if bound.size != 1 or not 0 < bound.item() < np.inf:
        raise ValueError(
            f"alpha is {alpha!r}. Give a positive, finite bound on the variance of the new "
            "row's prediction."
        )
    variance = as_floats(V, "V", InvalidCovarianceError)
    if variance.size != 1 or not 0 <= variance.item() < np.inf:
        raise InvalidCovarianceError(
            f"V is {V!r}. Give the variance of the one new error: finite, and not negative."
        )
    theta, x_v = new_error(fit.sample, variance.item(), V_cross)
    row, before, after = best_row(fit.solution, functions[0], bound.item(), theta, x_v)
    return DesignPoint(fit.with_labels(row, "params"), before, after)


def new_error(sample: Sample, variance: float, V_cross: Values) -> tuple[float, Floats]:
    """Regress a new error on the old ones; return the variance theta that is left, and ``x_v``."""
    p = len(sample.names)
    cross = None if V_cross is None else read_cross(sample, Rows(1), V_cross)
    if cross is None or len(cross[0]) == 0:
        return variance, np.zeros(p)
    table = sample.table
    tied = table.positions(cross[0])
    covariances = np.zeros(table.n)
    covariances[tied] = as_array(cross[1])[0]
    whitened = table.whiten(covariances)
    left = variance - float(whitened @ whitened)
    weights = table.adjoint(table.transform(covariances) * table.noisy())
    deviations = np.sqrt(table.variances())
    outside = covariances - table.form().multiply(weights[:, None])[:, 0]
    in_range = np.isfinite(deviations[tied]).all() and bool(
        (np.abs(outside) <= FUNCTION_NOISE * np.nan_to_num(deviations) * variance**0.5).all()
    )
    if not (in_range and left > PRINTED_EIGENVALUE * variance):
        # Near the edge, only the factor that add_obs would build can tell the rank.
        def describe(ids: Ints) -> str:
            old = table.positions(ids[ids < table.next_id])
            return "the new row" + (f" and the old {sample.name_rows(old)}" if len(old) else "")

        own = Blockwise.of_variances(np.array([variance]))
        with naming_faults("V with V_cross", describe):
            larger = table.with_rows(np.zeros((1, p)), np.zeros(1), own, cross)
        report_doubt(larger.doubt, describe)
        left = max(left, 0.0) if larger.reduced.rank_V > table.reduced.rank_V else 0.0
    parts = [weights[at] @ data[:, EXOG] for at, data, _ in table.pieces()]
    return left, np.sum(parts, axis=0)


def best_row(
    solution: Solution, function: Floats, alpha: float, theta: float, x_v: Floats
) -> tuple[Floats, float, float]:
    """Return the best row for an estimable function, and its variance before and after."""
    before = float(solution.variances(function[None])[0])
    if before == 0:
        return np.zeros(len(function)), 0.0, 0.0
    direction = function / before**0.5
    unit, explained = direction @ solution.root, x_v @ solution.root
    signed = float(unit @ explained)
    along, across = abs(signed), float(np.linalg.norm(explained - signed * unit))
    share = _share(along / alpha**0.5, across / alpha**0.5, theta / alpha)
    rest = max(alpha - (share * across) ** 2, 0.0) ** 0.5
    row = share * x_v + ((-rest if signed > 0 else rest) - share * signed) * direction
    noise = theta + ((1 - share) * across) ** 2
    # A row that leaves X's row space by more than rounding would estimate something else.
    design = solution.structure.design
    row = row[design.pivots] @ design.row_basis()
    return row, before, before * noise / (noise + (rest + along) ** 2)


def _share(along: float, across: float, theta: float) -> float:
    """Solve the module's equation for m, in units that make alpha one."""
    reach = (1 - STAND_OFF**2) ** 0.5 if theta == 0 and along < STAND_OFF else 1.0
    top = 1.0 if across <= reach else reach / across

    def slope(m: float) -> float:
        rest = max(1 - (m * across) ** 2, 0.0) ** 0.5
        return (1 - m) * (1 - m * across**2 + along * rest) - m * theta

    return top if slope(top) >= 0 else float(brentq(slope, 0.0, top, xtol=EPS * top))

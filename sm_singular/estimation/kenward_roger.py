"""What the error in V's parameters adds to the covariance of the coefficients.

Kenward and Roger's (1997) adjustment, without second derivatives of V, is ``2 sum(Ba' P Ba)``.
There ``Ba = Va inv(V) X C``, Va is V's derivative along one of the independent errors of its
parameters, and P is REML's projector. Take a whitening N, and the coordinates in which C is the
identity, so that ``Z = N X`` is orthonormal. Each term is then the square of the part of
``N Va N' Z`` that lies outside Z. A change of scale has no such part.

That needs only products with V and with N. So a singular V, constraints and absorbed effects
need nothing more, and no array is larger than X.
"""

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..errors import warn
from ..inference.fit import Fit
from ..linalg.arrays import Floats
from ..linalg.triangles import column_norms
from ..tolerances import FORM_STEP
from .search import Maximum


def inflation_at(maximum: Maximum, fit: Fit) -> Floats:
    """Return the A for which the adjusted C4 of the fit is ``root @ (I + A) @ root.T``."""
    form = maximum.space.at(maximum.point, 1.0).form(maximum.arranged)
    whitening = maximum.likelihood.problem.whitening(form)
    if whitening is None:
        raise ValueError(
            "V is singular to working precision at its estimate, so Kenward and Roger's "
            "adjustment cannot be computed. Add a nugget, or use ddf='satterthwaite'."
        )
    if count := maximum.estimate.unidentified:
        warn(
            f"The likelihood is too flat in {count} of V's directions to give their error, so "
            "Kenward and Roger's adjustment leaves them out, and may be too small. Simplify V.",
            ConvergenceWarning,
        )
    # The fit's V may differ from this one by a factor.
    basis = whitening.apply(fit.sample.within.exog() @ fit.solution.root)
    basis /= column_norms(basis)
    dual, total = whitening.adjoint(basis), np.zeros((basis.shape[1],) * 2)
    for axis in maximum.axes().T:
        moved = whitening.apply(_derivative_times(maximum, axis, dual))
        outside = moved - basis @ (basis.T @ moved)
        total += outside.T @ outside
    return 2 * total


def _derivative_times(maximum: Maximum, axis: Floats, a: Floats) -> Floats:
    """Multiply `a` by V's derivative along an axis, from a difference within the bounds."""
    space, point, moving = maximum.space, maximum.point, axis != 0
    bounds = np.array([(own.low, own.high) for own in space.coordinates])
    room = (bounds[moving] - point[moving, None]) / axis[moving, None]
    step = FORM_STEP / max(np.abs(axis).max(), 1.0)
    down, up = max(-step, room.min(axis=1).max()), min(step, room.max(axis=1).min())
    below, above = (space.at(point + h * axis, 1.0).form(maximum.arranged) for h in (down, up))
    return (above.multiply(a) - below.multiply(a)) / (up - down)

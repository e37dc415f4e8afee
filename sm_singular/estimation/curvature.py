"""From the Hessian at the estimate to the uncertainty of V's parameters and of the variances.

The logarithm of the scale is that of the profiled scale, plus an independent error of variance
``2 / size``. So the profile Hessian gives what the Hessian in all the parameters would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..families.base import AnyFamily
from ..families.space import Space
from ..inference.estimated import Sensitivity
from ..linalg.arrays import Flags, Floats
from ..linalg.triangles import solve_upper
from ..tolerances import FLAT, FLAT_SHARE
from .likelihood import Likelihood
from .newton import Minimum, curvatures


class Uncertainty(NamedTuple):
    """What the curvature says of the estimate."""

    #: These two: the standard errors of the reported values, and whether a flat direction moves
    #: them.
    errors: Floats
    flat: Flags
    #: Whether one moves each coefficient's standard error.
    arbitrary: Flags
    #: The number of such directions, less those that are flat only at this point.
    n_flat: int
    sensitivity: Sensitivity
    #: Returns a root of the coordinates' covariance.
    axes: Callable[[], Floats]


def uncertainty_at(
    likelihood: Likelihood, space: Space[AnyFamily], minimum: Minimum, inside: Flags
) -> Uncertainty:
    """Differentiate in the coordinates that are `inside`."""
    point, steps, at = minimum.point, minimum.steps, np.flatnonzero(inside)
    centre = likelihood.evaluate(point)
    assert centre is not None
    top, scale = centre.triangle[:-1, :-1], likelihood.scale(centre)

    def reported(where: Floats, size: float) -> Floats:
        return np.array([entry.value for entry in space.report(space.at(where, size))])

    def measured(where: Floats) -> tuple[Floats, Floats]:
        """Return the reported values, and the coefficients' covariance over that at the point."""
        found = likelihood.evaluate(where) or centre
        root, size = solve_upper(found.triangle[:-1, :-1], top.T, True), likelihood.scale(found)
        return reported(where, size), root.T @ root * (size / scale)

    values = reported(point, scale)
    jacobian, slopes = np.empty((len(values), len(at))), np.empty((len(at), *top.shape))
    for k, i in enumerate(at):
        own, shift = space.coordinates[i], np.eye(1, len(point), int(i))[0]
        up, down = min(steps[i], own.high - point[i]), min(steps[i], point[i] - own.low)
        ends = zip(measured(point + up * shift), measured(point - down * shift), strict=True)
        jacobian[:, k], slopes[k] = ((a - b) / (up + down) for a, b in ends)

    sizes, axes = curvatures(minimum.hessian, inside)
    firm = sizes > FLAT
    root = axes[:, firm] * np.sqrt(2 / sizes[firm])
    of_scale = 2 / likelihood.size if likelihood.known is None else 0.0
    with_scale = (reported(point, scale * 1.0001) - reported(point, scale * 0.9999)) / 2e-4
    errors = np.hypot.reduce(np.column_stack([jacobian @ root, with_scale * of_scale**0.5]), axis=1)
    # The scale's error counts too: a value that only the scale moves has changes of mere rounding.
    changes = np.abs(jacobian @ axes)
    total = changes.sum(axis=1) + np.abs(with_scale) * of_scale**0.5
    flat = changes[:, ~firm].sum(axis=1) > FLAT_SHARE * total
    solution = likelihood.problem.solution
    cov_root = solve_upper(top, solution.root.T, True).T
    sensitivity = Sensitivity(cov_root, np.tensordot(root.T, slopes, 1), of_scale)
    # A variance that changes by the share s along the flat directions has 2 / s**2 df from them.
    along_flat = Sensitivity(cov_root, np.tensordot(axes[:, ~firm].T, slopes, 1), 0.0)
    arbitrary = along_flat.df(np.eye(len(cov_root))) < 2 / FLAT_SHARE**2
    arbitrary &= solution.structure.estimable
    errors[flat] = np.nan
    squares = axes[:, ~firm] ** 2
    vanishing = np.array([space.coordinates[i].may_vanish for i in at], bool)
    n_flat = np.sum(squares[vanishing].sum(axis=0) < squares.sum(axis=0) / 2)
    return Uncertainty(
        errors, flat, arbitrary, int(n_flat), sensitivity, lambda: np.eye(len(point))[:, at] @ root
    )

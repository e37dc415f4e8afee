"""From the Hessian at the estimate to the uncertainty of V's parameters and of the variances.

The logarithm of the scale is that of the profiled scale, plus an independent error of variance
``2 / size``. So the profile Hessian gives what the Hessian in all the parameters would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..families.base import AnyFamily
from ..families.space import Space
from ..inference.estimated import Sensitivity
from ..linalg.arrays import Flags, Floats
from ..tolerances import FLAT, FLAT_SHARE
from .likelihood import Likelihood
from .optimize.hessian import Hessian
from .optimize.newton import Minimum, curvatures
from .problem import Order

# The reported values have far less rounding than the deviance, so their differences are shorter.
_SHORTER = 1e-2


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
    point, width = minimum.point, likelihood.problem.data.shape[1]
    centre = likelihood.evaluate(point)
    assert centre is not None
    scale = likelihood.scale(centre)
    found = minimum.derivatives or likelihood.derivatives(point, minimum.steps, Order.EXACT)
    changes: Floats
    if found is None or found.changes is None:
        # V is invalid all around, so nothing is known of the error.
        hessian = Hessian.of(np.zeros((len(point), len(point))))
        changes = np.zeros((len(point), width, width))
    else:
        hessian, changes = found.hessian, found.changes
    of_scale = 2 / likelihood.size if likelihood.known is None else 0.0
    in_scale = -changes[:, -1, -1] * of_scale / 2
    slopes = changes[:, :-1, :-1] + in_scale[:, None, None] * np.eye(width - 1)

    def reported(where: Floats, size: float) -> Floats:
        return np.array([entry.value for entry in space.report(space.at(where, size))])

    def along(direction: Floats) -> Floats:
        """Return the rates at which the reported values change, with the scale held."""
        length = _SHORTER / np.max(np.abs(direction) / minimum.steps)
        length *= -1 if (point + length * direction > likelihood.high).any() else 1
        return (reported(point + length * direction, scale) - values) / length

    values = reported(point, scale)
    sizes, directions, turn = curvatures(hessian, inside)
    axes, firm = directions @ turn, sizes > FLAT
    with_scale = reported(point, 2 * scale) - values
    held = np.array([along(own) for own in directions.T]).reshape(-1, len(with_scale)).T
    rates = held @ turn + np.outer(with_scale, in_scale @ axes)
    lengths = np.sqrt(2 / sizes[firm])
    root = axes[:, firm] * lengths
    errors = np.hypot.reduce(
        np.column_stack([rates[:, firm] * lengths, with_scale * of_scale**0.5]), axis=1
    )
    # Where the directions are fewer than the coordinates, the others move one value each, and
    # neither the scale nor the coefficients.
    units = np.zeros(len(point))
    units[: len(hessian.own)] = hessian.own**-0.5 * inside[: len(hessian.own)]
    spanned = directions[:, directions[units > 0].any(axis=0)]
    if units.any():
        left = along(units) ** 2 - np.square(held[:, : spanned.shape[1]]).sum(axis=1)
        errors = np.hypot(errors, np.sqrt(2 * np.maximum(left, 0.0)))

    def all_axes() -> Floats:
        if not units.any():
            return root
        at = np.flatnonzero(units)
        others = np.zeros((len(point), len(at) - spanned.shape[1]))
        others[at] = linalg.qr(spanned[at] / units[at, None])[0][:, spanned.shape[1] :]
        return np.hstack([root, 2**0.5 * units[:, None] * others])

    # The scale's error counts too: a value that only the scale moves has changes of mere rounding.
    total = np.abs(rates).sum(axis=1) + np.abs(with_scale) * of_scale**0.5
    flat = np.abs(rates[:, ~firm]).sum(axis=1) > FLAT_SHARE * total
    errors[flat] = np.nan
    solution = likelihood.problem.solution
    cov_root = solution.root @ likelihood.basis(centre)[-width:-1, -width:-1]
    sensitivity = Sensitivity(cov_root, np.tensordot(root.T, slopes, 1), of_scale)
    # A variance that changes by the share s along the flat directions has 2 / s**2 df from them.
    along_flat = Sensitivity(cov_root, np.tensordot(axes[:, ~firm].T, slopes, 1), 0.0)
    arbitrary = along_flat.df(np.eye(len(cov_root))) < 2 / FLAT_SHARE**2
    arbitrary &= solution.structure.estimable
    squares = axes[:, ~firm] ** 2
    vanishing = np.array([own.may_vanish for own in space.coordinates], bool)
    n_flat = np.sum(squares[vanishing].sum(axis=0) < squares.sum(axis=0) / 2)
    return Uncertainty(errors, flat, arbitrary, int(n_flat), sensitivity, all_axes)

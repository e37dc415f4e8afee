"""The delta method: a function of the coefficients, and the linear one that has the same error.

The function is differenced along the columns of the root of C4. A step there is the same share of
a standard error whatever the units, however correlated the coefficients are, and it never leaves
the exact relations. So a function that they fix has no slope at all.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from ..aliases import Labelled, Values
from ..data.numbers import as_floats
from ..errors import NotEstimableError
from ..inference.fit import Fit
from ..linalg.arrays import Flags, Floats, any_in_rows
from ..linalg.triangles import column_norms, positive
from ..messages import listing
from ..tolerances import EPS, FUNCTION_NOISE, QR_RESIDUE
from .estimates import Estimates
from .functions import LinearFunctions

# The first step, in standard errors. It shrinks by this factor, so many times, until two central
# differences agree to this share; their extrapolation is then right to about its square.
_STEP, _TRIES, _AGREEMENT = 1 / 16, 8, 1e-4


class UserFunction:
    """A user's function of `params`, with its value, its labels and the size of its terms."""

    def __init__(self, fit: Fit, function: Callable[[Labelled], Values]) -> None:
        if not callable(function):
            raise TypeError(
                f"function is {function!r}. Give one such as lambda b: b['x'] / b['z']."
            )
        self.fit, self.function = fit, function
        self.names = pd.Index(fit.names) if fit.sample.labelled else None
        first = self._call(fit.params)
        if first.empty:
            raise ValueError("The function returns no value. Check the labels that it selects.")
        self.value, self.labels = first.to_numpy(), first.index
        self.refuse(~np.isfinite(self.value), ValueError, "is not finite at the estimates.")
        is_measured = np.isfinite(fit.scale) and fit.scale > 0
        self.sigma = float(np.sqrt(fit.scale)) if is_measured else 1.0
        #: How large each coefficient is, or may be.
        self.reach = positive(np.abs(fit.params) + self.sigma * column_norms(fit.solution.root.T))
        steps = np.diag(self.reach * EPS**0.5)
        #: About how much each value changes with each coefficient.
        self.slopes = np.nan_to_num(np.abs([self.change(s) / s.max() for s in steps]))
        self.slopes = self.slopes.reshape(len(steps), len(self.value))
        self.rounding = QR_RESIDUE * (np.abs(self.value) + np.abs(fit.params) @ self.slopes)

    def _call(self, params: Floats) -> pd.Series:
        given = params.copy() if self.names is None else pd.Series(params.copy(), self.names)
        result = self.function(given)
        result = pd.Series(result) if isinstance(result, Mapping) else result
        values = as_floats(np.asarray(result), "The function's value")
        if isinstance(result, pd.DataFrame):
            labels = pd.MultiIndex.from_product([a.to_flat_index() for a in result.axes])
            return pd.Series(values.ravel(), labels)
        return pd.Series(values.ravel(), result.index if isinstance(result, pd.Series) else None)

    def change(self, step: Floats) -> Floats:
        """Return the change in each value over a step; NaN if that leaves the function's domain."""
        try:
            with np.errstate(all="ignore"):
                found = self._call(self.fit.params + step)
        except (ArithmeticError, ValueError):
            return np.full(len(self.value), np.nan)
        if not found.index.equals(self.labels):
            raise ValueError(
                "The function's labels change with the coefficients. Do not sort them."
            )
        return np.asarray(found.to_numpy() - self.value)

    def refuse(self, wrong: Flags, error: type[Exception], what: str) -> None:
        """Raise an error that names any `wrong` values."""
        if wrong.any():
            place = f", at {listing(self.labels[wrong])}," if len(wrong) > 1 else ""
            raise error(f"The function{place} {what}")

    def require_estimable(self) -> None:
        """Refuse values that change along a direction in which the fit does not."""
        for direction in self.fit.solution.structure.design.null.T:
            moved = direction != 0
            step = direction * _STEP * np.max(self.reach[moved] / np.abs(direction[moved]))
            allowed = FUNCTION_NOISE * np.abs(step) @ self.slopes + self.rounding
            names = listing(np.array(self.fit.names, object)[moved])
            self.refuse(
                ~(np.abs(self.change(step)) <= allowed),
                NotEstimableError,
                f"cannot be estimated: the columns {names} are collinear, and it differs between "
                "coefficients that fit equally well. Write it in functions that pass is_estimable.",
            )

    def require_constant(self, flat: Flags) -> None:
        """Refuse values that have no slope but change within an error, as rounded ones do."""
        for step in self.sigma * self.fit.solution.root.T:
            allowed = FUNCTION_NOISE * np.abs(step) @ self.slopes + self.rounding
            moves = np.fmax(np.abs(self.change(step)), np.abs(self.change(-step))) > allowed
            what = "is flat at the estimates but not near them, so it has no linear approximation."
            self.refuse(flat & moves, ValueError, what)

    def slope(self, direction: Floats) -> Floats:
        """Return the derivative of each value along a direction."""
        # Where the errors are tiny beside the coefficients, a step must still clear their rounding.
        least = EPS**0.5 / np.max(np.abs(direction) / self.reach)
        h = max(_STEP * self.sigma, least)
        slope, waiting = np.zeros(len(self.value)), np.ones(len(self.value), bool)
        for _ in range(_TRIES):
            wide, near = (
                (self.change(s * direction) - self.change(-s * direction)) / (2 * s)
                for s in (h, h / 2)
            )
            noise = self.rounding / h
            done = waiting & (np.abs(near - wide) <= _AGREEMENT * np.abs(near) + noise)
            slope[done] = np.where(np.abs(near) > noise, (4 * near - wide) / 3, 0.0)[done]
            if not (waiting := waiting & ~done).any():
                break
            h *= _STEP
        self.refuse(waiting, ValueError, "has no derivative at the estimates.")
        return slope


def delta_method(fit: Fit, function: Callable[[Labelled], Values]) -> Estimates:
    """Return a function's values, with the errors of its linear approximation."""
    own, root = UserFunction(fit, function), fit.solution.root
    own.require_estimable()
    loadings = np.reshape([own.slope(each) for each in root.T], (root.shape[1], len(own.value))).T
    flat = ~any_in_rows(loadings)
    if flat.any():
        own.require_constant(flat)
    structure = fit.solution.structure
    # Estimable functions, as many as have a variance, of which any error is a combination.
    basis = structure.design.row_basis()[structure.exact.free]
    rows = np.linalg.solve((basis @ root).T, loadings.T).T @ basis
    is_zero = flat & (np.abs(own.value) <= own.rounding * FUNCTION_NOISE / QR_RESIDUE)
    functions = LinearFunctions(fit, rows, given=np.where(is_zero, 0.0, own.value))
    return Estimates(functions, "Estimates by the delta method", own.labels)

"""`Parametric`: the user's own family, as a function from its parameters to V.

Its one part is what the function has returned at the present values: a family that reads columns,
or else a known matrix. So only a search calls the function, and saved results need it for no more.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, replace
from numbers import Real

import numpy as np

from ..aliases import CovarianceLike
from ..covariance.form import Form
from ..data.row_variables import RowVariables
from ..data.rows import MismatchError, Rows
from ..display import Overview
from ..errors import FunctionError, InvalidCovarianceError, UnknownLabelError
from ..formulas.expression import Unavailable
from ..immutable import changed
from .base import AnyFamily, Binder, Family, Pilot
from .known_matrix import KnownMatrix
from .ranges import NEAR_ONE, Coordinate, Interval
from .space import Space

# Besides its start, a parameter is tried at these coordinates, from the middle of any two limits.
_GRID = np.array([-3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5])

# A start on a limit moves inside by this share of the interval, or of the limit's size.
_INSIDE = 0.05


@dataclass(frozen=True)
class Parameter:
    """A parameter of a `Parametric` that is to be estimated.

    Parameters
    ----------
    start : float
        A value at which the function gives a valid V. It also sets the size of the first steps.
    low, high : float
        The limits. The estimate may lie on one, if V is valid there and keeps its rank.

    Examples
    --------
    >>> from sm_singular import Parameter
    >>> Parameter(0.5, 0, 1)
    Parameter(start=0.5, low=0, high=1)
    """

    start: float
    low: float = -np.inf
    high: float = np.inf

    def __post_init__(self) -> None:
        if not all(isinstance(own, Real) for own in (self.start, self.low, self.high)):
            raise TypeError(f"{self!r} takes three numbers. Leave out a limit that there is not.")
        if not (self.low <= self.start <= self.high and self.low < self.high):
            raise InvalidCovarianceError(f"{self!r} needs low <= start <= high, and low < high.")
        if not np.isfinite(self.start):
            raise InvalidCovarianceError(f"{self!r} needs a finite start.")


@dataclass(eq=False, repr=False, kw_only=True)
class Parametric(Family[RowVariables]):
    """Your own family of covariances, whose parameters are estimated like those of any other.

    Parameters
    ----------
    function : callable
        ``function(**values)`` returns any V whose parameters are given: a matrix, variances, a
        `Precision`, or a description such as ``ARMA(ar=[a, a**2])``. The scale is estimated
        beside it, unless it is a `Components` with a known part, so it needs no overall variance.
    **parameters : float or Parameter
        A number is fixed, and a `Parameter` is estimated. Its keyword is its name in `V_params`.

    Notes
    -----
    New rows need no V of their own if the function returns a description by columns, or a
    labelled matrix that has their labels too. Otherwise they need ``V`` and ``V_cross``, and
    then cannot be in a `refit`.

    V must have one rank at all the values between the limits, and if it is singular, one null
    space. If it loses rank on a limit, the estimate stops just short of it. The search steps back
    from values at which V is indefinite, or the function raises a ValueError or an ArithmeticError,
    so the valid values need not fill the limits.

    Saved results hold V at the estimate, and the function by its importable name. Without the
    function they still load, and only `refit` and the test of nesting fail. `refit` also refuses a
    function that no longer gives the V that was fitted.

    Examples
    --------
    Pagel's lambda, on the shared branch lengths of a `tree` with a unit diagonal:

    >>> import numpy as np
    >>> from sm_singular import Parameter, Parametric
    >>> def pagel(signal):
    ...     return signal * tree + (1 - signal) * np.eye(len(tree))
    >>> Parametric(pagel, signal=Parameter(0.5, 0, 1))
    Parametric(pagel, signal=Parameter(start=0.5, low=0, high=1))
    """

    kind = "parametric"
    _function: Callable[..., CovarianceLike] | Unavailable
    _name: str
    #: The present values, and the start and limits of those that are to be estimated.
    _values: dict[str, float]
    _limits: dict[str, tuple[float, float, float]]
    _scale_is_known: bool = False
    #: The first rows, to which the function's matrices belong.
    _rows: Rows | None = field(default=None, compare=False)

    def __init__(
        self, function: Callable[..., CovarianceLike], /, **parameters: float | Parameter
    ) -> None:
        if not callable(function):
            raise TypeError(f"Parametric needs a function that returns V, and got {function!r}.")
        for name, value in parameters.items():
            if not (isinstance(value, Parameter) or (isinstance(value, Real) and value == value)):
                raise TypeError(
                    f"{name} is {value!r}. Give a number to fix it, or a Parameter(start, low, "
                    "high) to estimate it."
                )
        self._function, self._name = function, getattr(function, "__name__", "function")
        self._limits = {k: astuple(v) for k, v in parameters.items() if isinstance(v, Parameter)}
        self._values = {
            k: v.start if isinstance(v, Parameter) else v for k, v in parameters.items()
        }
        super().__init__()

    @property
    def is_opaque(self) -> bool:
        return True

    @property
    def scale_is_known(self) -> bool:
        return self._scale_is_known

    def _numbered(self) -> Iterable[tuple[None, AnyFamily]]:
        return [(None, part) for part in self._parts]

    def _free(self) -> list[str]:
        return [] if self._estimated else list(self._limits)

    def to_estimate(self) -> "Parametric":
        return super().to_estimate()._at_start()

    def _at_start(self) -> "Parametric":
        starts = {name: _interval(name, *own).centre for name, own in self._limits.items()}
        return changed(self, _values=self._values | starts)

    # Calling the function.

    @contextmanager
    def _showing_values(self, mismatch: type[Exception] = MismatchError) -> Iterator[None]:
        try:
            yield
        except MismatchError as error:
            raise mismatch(f"{self!r}: {error}") from None
        except (InvalidCovarianceError, TypeError, UnknownLabelError) as error:
            raise type(error)(f"{self!r}: {error}") from None

    def _returned(self) -> CovarianceLike:
        """Return the function's V at the present values."""
        if isinstance(self._function, Unavailable):
            raise FunctionError(
                f"This needs the function of {self!r}, which was not restored with the results: "
                f"{self._function.reason}. Define it before loading them, at the top level of the "
                "module that it had."
            )
        try:
            value = self._function(**self._values)
        except Exception as error:
            # These two kinds say that there is no V at such values. Any other is a bug.
            is_invalid = isinstance(error, (ValueError, ArithmeticError))
            kind = InvalidCovarianceError if is_invalid else FunctionError
            raise kind(f"{self!r} raised {type(error).__name__}: {error}") from error
        if value is None:
            raise FunctionError(f"{self!r} returned None. Make the function return V.")
        if free := value.free_names() if isinstance(value, Family) else []:
            raise FunctionError(
                f"{self!r} returned {value!r}, which has no value for {' and '.join(free)}. Make "
                "each a Parameter of the function, or give it a number."
            )
        return value

    def resolve(self, rows: Rows) -> "Parametric":
        # One with free parameters may come with new rows, and only says that V is the model's.
        if self._parts or self._free():
            return self
        value = self._returned()
        with self._showing_values():
            part = _by_columns(value, rows) or KnownMatrix.of(value, rows)
        is_known = isinstance(value, Family) and value.scale_is_known
        return changed(self, _parts=(part,), _scale_is_known=is_known)

    def applied_to(self, rows: Rows) -> tuple["Parametric", RowVariables]:
        self.require_values()
        return super().applied_to(rows)

    def learn(self, variables: RowVariables, rows: Rows) -> "Parametric":
        if self._rows is not None:
            return self
        with self._showing_values():
            own = super().learn(variables, rows)
        # A matrix may be bound by columns, as a dict of blocks is by its groups.
        frame = None if rows.frame is None else rows.frame.filter(own.column_names()).copy()
        return changed(own, _rows=replace(rows, frame=frame))

    def _at(self, values: dict[str, float]) -> "Parametric":
        own = changed(self, _values=self._values | values)
        value, (part,), rows = own._returned(), self._parts, self._rows
        assert rows is not None
        if isinstance(part, KnownMatrix):
            with own._showing_values(FunctionError):
                return own._with_parts([part.with_value(value, rows)])
        family = _by_columns(value, rows)
        if not (family and family.is_like(part) and family.column_names() == part.column_names()):
            raise FunctionError(
                f"{own!r} did not return what {self!r} did, which is {part!r}. Return one kind of "
                "V at all values, or its matrix."
            )
        return own._with_parts([part.with_values_of(family)])

    # The covariance. The part is arranged anew each time, since its matrices may change too.

    def arrange(self, variables: RowVariables) -> RowVariables:
        return variables

    def form(self, arranged: RowVariables) -> Form:
        with self._showing_values():
            return self._parts[0].covariance(arranged)

    def started(self, variables: RowVariables) -> "Parametric":
        return (
            self if self._provisional or not self._estimated else self._at(self._at_start()._values)
        )

    def parameters(self, arranged: RowVariables, pilot: Pilot) -> Space["Parametric"]:
        names = list(self._limits)
        ranges = [_interval(name, *self._limits[name]) for name in names]
        # Each parameter runs over its grid, with the others at their starts.
        grids = [
            np.outer(own.grid, row) for own, row in zip(ranges, np.eye(len(names)), strict=True)
        ]
        space = Space.over(
            [replace(own, grid=[0.0]) for own in ranges],
            lambda values: self._at(dict(zip(names, values, strict=True))),
            lambda own: [own._values[name] for name in names],
        )
        return replace(space, starts=np.vstack([space.starts, *grids]), tries=2)

    # New rows are described by the model's own part.

    def is_like(self, other: AnyFamily) -> bool:
        return isinstance(other, Parametric) and self._function is other._function

    def agrees_with(self, model: AnyFamily) -> bool:
        if not (isinstance(model, Parametric) and self.is_like(model)):
            return False
        fixed = {name: value for name, value in self._values.items() if name not in self._free()}
        return (
            self._values.keys() == model._values.keys() and fixed.items() <= model._values.items()
        )

    def with_columns_of(self, other: AnyFamily) -> "Parametric":
        return self

    def with_matrices(self, own: AnyFamily, bind: Binder) -> "Parametric":
        return self

    def _overview(self) -> Overview:
        free = self._free()
        values = {
            k: Parameter(*self._limits[k]) if k in free else v for k, v in self._values.items()
        }
        return Overview("Parametric", {"function": self._name, **values})

    def __repr__(self) -> str:
        _, *values = self._overview().values.items()
        # In full, so that an error can be reproduced.
        return f"Parametric({', '.join([self._name, *(f'{k}={v}' for k, v in values)])})"


def _interval(name: str, start: float, low: float, high: float) -> Interval:
    """Return the range of a parameter, whose coordinate is 0 at or next to its start."""
    is_bounded = np.isfinite(high - low)
    if start in (low, high):
        step = _INSIDE * (high - low if is_bounded else max(abs(start), 1.0))
        start += step if start == low else -step
    middle = np.log((high - start) / (start - low)) if is_bounded else 0.0
    closed = bool(np.isfinite(low)), bool(np.isfinite(high))
    bounds = Coordinate(name, min(middle, 0) - 2 * NEAR_ONE, max(middle, 0) + 2 * NEAR_ONE, closed)
    bounds = bounds._replace(span=(middle - 5, middle + 5))
    grid = [float(own) for own in _GRID + middle if own]
    return Interval(bounds, low, high, float(start), grid, unit=abs(start) or 1.0)


def _by_columns(value: CovarianceLike, rows: Rows) -> AnyFamily | None:
    """Return V if it is a family that reads columns. Any other values may change with the call."""
    family = value.resolve(rows) if isinstance(value, Family) else None
    return family if family and family.is_named else None

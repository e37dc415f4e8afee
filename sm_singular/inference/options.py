"""The options of a fit, which last through its updates."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from ..aliases import Hypothesis, Values, Variable
from ..data.dates import in_steps, step_names, warn_of_alphabet
from ..data.doubtful.spellings import Spellings, warn_of_spellings
from ..data.labels import is_default
from ..data.numbers import as_floats, is_pandas
from ..data.rows import Rows
from ..immutable import immutable
from ..linalg.arrays import Floats
from ..messages import listing, suggestion
from ..sample.sample import Sample
from ..tolerances import ASYMMETRY
from .constraints import parse_constraints
from .robust.cov_types import Keywords, read_cov_type

_METHODS = {"ipm": "ipm", "pinv": "ipm", "qr": "ipm", "uls": "uls"}
_DDF = ("satterthwaite", "residual")

#: The entries of `cov_kwds` that have a value for each row.
ROW_KEYWORDS = ("groups", "time")


@immutable
class FitOptions:
    """What `fit` was told, checked and copied.

    Attributes
    ----------
    method : str
    U : float, ndarray or None
    cov_type : str
    cov_kwds : mapping
        Its ROW_KEYWORDS are arrays that match the present rows.
    cov_columns : mapping
        For each of those, the columns of the data that it came from, if it did.
    time_steps : sequence of str
        The ordered categories of a time that came with such. `cov_kwds` has their numbers.
    use_t : bool or None
    constraints : tuple of ndarray, or None
        R and c.
    reml : bool or None
        None is REML where V is estimated, and ML where it is not.
    ddf : str
        It matters only where V has free parameters.
    """

    method: str = "ipm"
    U: Values = None
    cov_type: str = "nonrobust"
    cov_kwds: Keywords = field(default_factory=dict)
    cov_columns: Mapping[str, list[str]] = field(default_factory=dict)
    use_t: bool | None = None
    constraints: tuple[Floats, Floats] | None = None
    reml: bool | None = None
    ddf: str = "satterthwaite"
    time_steps: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        sample: Sample,
        method: str = "ipm",
        U: Values = None,
        cov_type: str = "nonrobust",
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        reml: bool | None = None,
        ddf: str = "satterthwaite",
    ) -> "FitOptions":
        """Check the arguments of `fit`."""
        name = str(method).lower()
        if name not in _METHODS:
            raise ValueError(
                f"method is {method!r}. Use 'ipm' or 'uls'.{suggestion(name, _METHODS)}"
            )
        if U is not None and name != "uls":
            raise ValueError("U belongs to method='uls'. Pass that too, or leave U out.")
        if not (reml is None or isinstance(reml, (bool, np.bool_))):
            raise ValueError(f"reml is {reml!r}. Use True for REML, False for ML, or None.")
        reml = None if reml is None else bool(reml)
        if (rule := str(ddf).lower()) not in _DDF:
            raise ValueError(f"ddf is {ddf!r}. Use {listing(_DDF)}.{suggestion(rule, _DDF)}")
        u = None if U is None else symmetric_argument(U, sample.names, "U")
        options = cls(_METHODS[name], u, cov_type, use_t=use_t, reml=reml, ddf=rule)
        return options.with_cov(sample, cov_type, cov_kwds, use_t) if cov_kwds else options

    def with_cov(
        self, sample: Sample, cov_type: str, cov_kwds: Keywords | None, use_t: bool | None
    ) -> "FitOptions":
        """Return the options with another type of covariance."""
        keywords, columns, steps = dict(cov_kwds or {}), {}, list[str]()
        inner = keywords.pop("use_t", None)
        for key in ROW_KEYWORDS:
            if keywords.get(key) is not None:
                parts = row_keyword_parts(keywords[key], sample.rows)
                aligned = [sample.align(part, f"cov_kwds[{key!r}]") for part in parts]
                keywords[key] = row_keyword_array(aligned)
                if key == "time" and isinstance(aligned[0].dtype, pd.CategoricalDtype):
                    keywords[key], steps = counted_time(aligned, ())
                    warn_of_alphabet(steps, "cov_kwds['time']")
                if all(_is_column(part, sample) for part in aligned):
                    columns[key] = [part.name for part in aligned]
        if (groups := keywords.get("groups")) is not None:
            warn_of_clusters(groups, columns.get("groups"), groups[:0])
        use_t = inner if use_t is None else use_t
        own = replace(self, cov_kwds=keywords, cov_columns=columns, time_steps=steps)
        return replace(own, cov_type=cov_type, use_t=use_t)

    def with_constraints(self, hypothesis: Hypothesis, names: Sequence[Hashable]) -> "FitOptions":
        """Return the options with exact restrictions on the coefficients of these names."""
        matrix, values = parse_constraints(hypothesis, [str(name) for name in names])
        return replace(self, constraints=(np.array(matrix), np.array(values)))

    @property
    def by_reml(self) -> bool:
        """Whether V's free parameters are estimated by REML."""
        return self.reml is not False

    @cached_property
    def covariance(self) -> tuple[str, Keywords]:
        """The standard spelling of `cov_type`, and its keywords with their defaults."""
        return read_cov_type(self.cov_type, self.cov_kwds)

    def with_columns(self, sources: Sequence[int | None]) -> "FitOptions":
        """Return the options for new columns, each an old one or, for None, a new one."""
        new = [j for j, source in enumerate(sources) if source is not None]
        old = [source for source in sources if source is not None]
        u, constraints = self.U, self.constraints
        if np.ndim(u) == 2:
            u = np.eye(len(sources))
            u[np.ix_(new, new)] = self.U[np.ix_(old, old)]
        if constraints is not None:
            matrix = np.zeros((len(constraints[0]), len(sources)))
            matrix[:, new] = constraints[0][:, old]
            constraints = matrix, constraints[1]
        return replace(self, U=u, constraints=constraints)

    def u_matrix(self, p: int) -> Floats | None:
        """Return the user's U as a matrix, or None."""
        return self.U * np.eye(p) if isinstance(self.U, float) else self.U


def symmetric_argument(value: Values, names: list[Hashable], title: str) -> Values:
    """Return a number, or a copy of a symmetric matrix with a row for each coefficient."""
    if is_pandas(value) and not all(map(is_default, value.axes)):
        if any(len(axis) != len(names) or set(axis) != set(names) for axis in value.axes):
            raise ValueError(
                f"The labels of {title} are {listing(value.index)}, and the coefficients are "
                f"{listing(names)}. Give it their names, or pass a plain array."
            )
        value = value.loc[(names,) * value.ndim]
    matrix, p = as_floats(value, title), len(names)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{title} holds NaN or an infinite value. Make it finite.")
    if matrix.ndim == 0:
        return float(matrix)
    if matrix.shape == (p,):
        return np.diag(matrix)
    if matrix.shape != (p, p):
        raise ValueError(
            f"{title} has shape {matrix.shape}. Give a number, {p} diagonal entries, or a "
            f"{p} by {p} matrix."
        )
    size = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > ASYMMETRY * (np.outer(size, size) + np.abs(matrix))).any():
        raise ValueError(
            f"{title} is not symmetric. Pass ({title} + {title}.T) / 2 if that is meant."
        )
    return (matrix + matrix.T) / 2


def row_keyword_parts(value: Variable, rows: Callable[[], Rows]) -> list[Variable]:
    """Split the ways of grouping the rows into one vector or column name each."""
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T)
    if not isinstance(value, (list, tuple)):
        return [value]
    if len(value) <= 2:
        nested = all(isinstance(part, str) or np.ndim(part) == 1 for part in value)
    else:
        # A longer list may hold a label, or a pair of labels, for each row.
        known = rows()
        nested = len(value) < known.n and any(
            known.find(part) is not None if isinstance(part, str) else np.size(part) >= known.n
            for part in value
        )
    return list(value) if nested else [value]


def row_keyword_array(parts: Sequence[Values]) -> np.ndarray:
    """Return a vector, or a matrix with a column for each part."""
    if len(parts) == 1:
        return np.array(parts[0])
    return np.column_stack([np.asarray(part, dtype=object) for part in parts])


def counted_time(parts: Sequence[Values], known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return a time with its ordered categories, which go on from `known` ones, as numbers."""
    if len(parts) > 1 or not (steps := step_names(times := pd.Index(parts[0]), known)):
        return row_keyword_array(parts), list(known)
    return np.array(in_steps(times, steps, "cov_kwds['time']")), steps


def warn_of_clusters(new: np.ndarray, names: Sequence[str] | None, old: np.ndarray) -> None:
    """Warn of a cluster in two spellings, among `new` rows or with the `old` ones."""
    for j, (own, before) in enumerate(zip(np.atleast_2d(new.T), np.atleast_2d(old.T), strict=True)):
        title = "cov_kwds['groups']" if names is None else repr(names[j])
        warn_of_spellings(own, title, map(Spellings.of, [before]))


def _is_column(values: Values, sample: Sample) -> bool:
    own = sample.rows().find(values.name) if isinstance(values, pd.Series) else None
    return own is not None and values.array.equals(own.array)


def check_maxiter(maxiter: int) -> None:
    """Refuse a limit on iterations that is no positive whole number."""
    if not isinstance(maxiter, Integral) or maxiter < 1:
        raise ValueError(f"maxiter is {maxiter!r}. Give a whole number from 1 up.")

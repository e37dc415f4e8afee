"""The options of a fit, which last through its updates."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from ..aliases import Hypothesis, Values
from ..data.dates import warn_of_alphabet
from ..data.labels import is_default
from ..data.numbers import as_floats, is_pandas
from ..data.rows import Rows
from ..errors import warn
from ..immutable import immutable
from ..linalg.arrays import Floats, Ints
from ..messages import listing, refuse_keywords, suggestion
from ..sample.sample import Sample
from ..tolerances import ASYMMETRY
from .constraints import parse_constraints
from .robust.cov_types import FIXED_SCALE, NONROBUST, Keywords, read_cov_type
from .robust.row_keywords import (
    ROW_KEYWORDS,
    counted_time,
    row_keyword_array,
    row_keyword_parts,
    warn_of_clusters,
)

_METHODS = {"ipm": "ipm", "pinv": "ipm", "qr": "ipm", "uls": "uls"}
KENWARD_ROGER = "kenward-roger"
_DDF = ("satterthwaite", KENWARD_ROGER, "residual")


@immutable
class FitOptions:
    """What `fit` was told, checked and copied."""

    method: str = "ipm"
    U: Values = None
    cov_type: str = "nonrobust"
    #: Its ROW_KEYWORDS are arrays that match the present rows.
    cov_kwds: Keywords = field(default_factory=dict)
    #: For each of those, the columns of the data that it came from, if it did.
    cov_columns: Mapping[str, list[str]] = field(default_factory=dict)
    use_t: bool | None = None
    #: R and c.
    constraints: tuple[Floats, Floats] | None = None
    #: None is REML where V is estimated, and ML where it is not.
    reml: bool | None = None
    #: It matters only where V has free parameters.
    ddf: str = "satterthwaite"
    #: The ordered categories of a time that came with such. `cov_kwds` has their numbers.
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
        rule = str(ddf).lower()
        if rule not in _DDF:
            raise ValueError(f"ddf is {ddf!r}. Use {listing(_DDF)}.{suggestion(rule, _DDF)}")
        u = None if U is None else symmetric_argument(U, sample.names, "U")
        options = cls(_METHODS[name], u, cov_type, use_t=use_t, reml=reml, ddf=rule)
        options = options.with_cov(sample, cov_type, cov_kwds, use_t) if cov_kwds else options
        if rule == KENWARD_ROGER and sample.family is not None and sample.family.is_estimated:
            options._check_kenward_roger()
        return options

    def _check_kenward_roger(self) -> None:
        if not self.by_reml:
            raise ValueError(
                "ddf='kenward-roger' needs REML: the adjustment takes V's estimate as unbiased, "
                "and that by ML is too small. Leave out reml=False, or use ddf='satterthwaite'."
            )
        if self.covariance[0] not in (NONROBUST, FIXED_SCALE):
            warn(
                f"cov_type={self.cov_type!r} has its own covariance and degrees of freedom, so "
                "ddf='kenward-roger' has no effect. Leave out one of the two."
            )

    def with_cov(
        self, sample: Sample, cov_type: str, cov_kwds: Keywords | None, use_t: bool | None
    ) -> "FitOptions":
        """Return the options with another type of covariance."""
        keywords = dict(cov_kwds or {})
        use_t_of_keywords = keywords.pop("use_t", None)
        columns = {}
        steps: list[str] = []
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
                if key == "groups":
                    warn_of_clusters(keywords[key], columns.get(key), keywords[key][:0])
        use_t = use_t_of_keywords if use_t is None else use_t
        own = replace(self, cov_kwds=keywords, cov_columns=columns, time_steps=steps)
        return replace(own, cov_type=cov_type, use_t=use_t)

    def with_constraints(self, hypothesis: Hypothesis, names: Sequence[Hashable]) -> "FitOptions":
        """Return the options with exact restrictions on the coefficients of these names."""
        return replace(self, constraints=parse_constraints(hypothesis, names))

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

    @property
    def _row_keywords(self) -> list[str]:
        return [key for key in ROW_KEYWORDS if self.cov_kwds.get(key) is not None]

    def with_rows(self, rows: Rows, given: Keywords | None) -> "FitOptions":
        """Extend the clusters and times of a robust covariance to new rows."""
        if not (given or self.cov_kwds):
            return self
        given = given or {}
        refuse_keywords(given, self._row_keywords, "add_obs' cov_kwds")
        keywords, steps = dict(self.cov_kwds), self.time_steps
        for key in self._row_keywords:
            old, columns = keywords[key], self.cov_columns.get(key)
            parts = row_keyword_parts(given[key], lambda: rows) if key in given else columns
            if parts is None:
                raise ValueError(
                    f"cov_type={self.cov_type!r} needs the {key} of the new rows. Pass "
                    f"cov_kwds={{{key!r}: ...}} to add_obs, or name a column when fitting."
                )
            aligned = [rows.align(part, f"cov_kwds[{key!r}]") for part in parts]
            new = row_keyword_array(aligned)
            if key == "time" and steps:
                new, steps = counted_time(aligned, steps)
            if new.shape[1:] != old.shape[1:]:
                theirs, ours = math.prod(new.shape[1:]), math.prod(old.shape[1:])
                raise ValueError(
                    f"cov_kwds[{key!r}] has {theirs} column{'s' * (theirs != 1)} for the new "
                    f"rows, and {ours} for the old. Give the new rows the same ways of grouping."
                )
            if key == "groups":
                warn_of_clusters(new, columns, old)
            kind = object if new.dtype.kind != old.dtype.kind else None
            keywords[key] = np.concatenate([old, new], dtype=kind)
        return replace(self, cov_kwds=keywords, time_steps=steps) if self._row_keywords else self

    def without_rows(self, positions: Ints) -> "FitOptions":
        """Take the rows at these positions out of a robust covariance's clusters and times."""
        left = {key: np.delete(self.cov_kwds[key], positions, 0) for key in self._row_keywords}
        return replace(self, cov_kwds={**self.cov_kwds, **left}) if left else self

    def imposed(self, p: int) -> tuple[Floats, Floats]:
        """Return R and c for p coefficients, with no rows if there are no constraints."""
        return self.constraints or (np.empty((0, p)), np.empty(0))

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


def _is_column(values: Values, sample: Sample) -> bool:
    own = sample.rows().find(values.name) if isinstance(values, pd.Series) else None
    return own is not None and values.array.equals(own.array)


def check_maxiter(maxiter: int) -> None:
    """Refuse a limit on iterations that is no positive whole number."""
    if not isinstance(maxiter, Integral) or maxiter < 1:
        raise ValueError(f"maxiter is {maxiter!r}. Give a whole number from 1 up.")

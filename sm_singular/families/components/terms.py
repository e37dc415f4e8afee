"""The terms of a sum: random effects, and multiples of matrices or of other families.

A term's columns may be replaced by any basis of their span, if its covariance is unstructured. Raw
dates beside an intercept are all but collinear, so an estimated term is held in an orthonormal
basis: its columns are times `_basis`, and `cov` is that of the effects of those columns.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Generic, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from ...aliases import CovarianceLike, Values, Variable
from ...covariance.form import Form
from ...covariance.structured.summands import MatrixTerm, RandomTerm, Summand, Summands, unit_basis
from ...data.doubtful.unintended_factors import warn_of_factors
from ...data.labels import is_default
from ...data.levels import level_codes, levels_for
from ...data.numbers import as_floats, epsilon_of
from ...data.row_variables import RowVariables, Source
from ...data.rows import Rows
from ...errors import InvalidCovarianceError
from ...immutable import changed
from ...linalg.arrays import Floats, Ints, Matrix, State
from ...linalg.triangles import solve_upper
from ...messages import listing
from ...tolerances import EPS
from ..accident import Accident
from ..arguments import number_in, parameter, required, shown, variables_of
from ..base import AnyFamily, Binder, Family
from ..effects import TermEffects
from ..known_matrix import KnownMatrix
from ..product import DiagonalFamily
from .reading import (
    INTERCEPT,
    encode_terms,
    labelled_matrix,
    learn_terms,
    may_learn,
    names_in,
    regularity,
    root_of_matrix,
)

VARIANCE = "a variance of 0 or more"

S = TypeVar("S", RandomTerm, MatrixTerm)


@dataclass(eq=False, repr=False, kw_only=True)
class SumTerm(Family[S], Generic[S]):
    """A term whose columns have effects with the covariance `cov`."""

    cov: Floats | None = parameter()
    #: What the results call the term, and its columns.
    _title: str = field(default="", compare=False)
    _columns: list[str] | None = None
    _basis: Floats | None = field(default=None, compare=False)
    #: The accuracy of any matrix that the user gave.
    _eps: float = field(default=EPS, compare=False)

    @property
    def covariance_of_effects(self) -> Floats:
        """`cov`, in the order of the columns."""
        assert self.cov is not None
        return self.cov

    @property
    def basis(self) -> Floats:
        """The matrix that turns the effects into those of the user's columns."""
        return np.eye(len(self._columns or [1])) if self._basis is None else self._basis

    def names(self) -> list[str]:
        """Return the names of the variances, and then of the covariances."""
        title, columns = self._title, self._columns or ["Intercept"]
        names = [f"var({title})" if c == "Intercept" else f"var({title}: {c})" for c in columns]
        pairs = zip(*np.triu_indices(len(columns), 1), strict=True)
        return names + [f"cov({title}: {columns[i]}, {columns[j]})" for i, j in pairs]

    def form(self, arranged: S) -> Form:
        n = arranged.form.n if isinstance(arranged, MatrixTerm) else len(arranged.codes)
        return Summands([arranged], np.zeros(n), self._eps).form([self.covariance_of_effects], 0.0)


@dataclass(eq=False, repr=False, kw_only=True)
class EffectsTerm(SumTerm[RandomTerm]):
    """The random effects of a `Grouped`."""

    kind = "effects"
    #: The formula terms, unless the columns came as values, and what they have learnt.
    _formula: str | None = None
    _design: State | None = field(default=None, compare=False)
    #: The columns that the rows of `cov` stand for, if they came labelled.
    _cov_labels: list[str] | None = None
    #: The names of the columns of "groups".
    _group_names: list[str] | None = field(default=None, compare=False)
    #: A root of the covariance of the groups, and the groups that its rows stand for.
    _root: Floats | pd.DataFrame | None = None
    _levels: pd.Index | None = None

    @classmethod
    def of(cls, groups: Variable, terms: Variable, V: Values) -> "EffectsTerm":
        """Check the arguments of `Grouped`."""
        formula = terms.strip() if isinstance(terms, str) else None
        columns = None if formula is not None else required(terms, "terms")
        own = cls(_sources=variables_of(groups=required(groups, "groups"), terms=columns))
        if formula is not None and ("~" in formula or "|" in formula):
            raise TypeError(f"terms is {terms!r}. For (1 + x | g), write Grouped('g', '1 + x').")
        if V is None:
            return changed(own, _formula=formula)
        root, labels = root_of_matrix(V, "Grouped's V")
        labelled = root if labels is None else pd.DataFrame(root, labels)
        return changed(own, _formula=formula, _root=labelled, _eps=epsilon_of(V))

    def with_cov(self, cov: Values) -> "EffectsTerm":
        """Return the effects with a covariance that the user gave, if there is one."""
        if cov is None:
            return self
        if isinstance(cov, Real):
            number_in(cov, "cov", 0, np.inf, VARIANCE)
        root_of_matrix(cov, "cov")
        matrix, labels = labelled_matrix(cov, "cov")
        names = None if labels is None or is_default(labels) else labels.tolist()
        return changed(self, cov=(matrix + matrix.T) / 2, _cov_labels=names)

    @property
    def covariance_of_effects(self) -> Floats:
        cov, labels = super().covariance_of_effects, self._cov_labels
        if labels is None or self._columns is None:
            return cov
        at = [labels.index(name) for name in self._columns]
        return cov[np.ix_(at, at)]

    @property
    def _terms(self) -> str | None:
        """The formula terms, unless they are a lone intercept, which needs no design."""
        return None if self._formula == INTERCEPT else self._formula

    @property
    def has_effects(self) -> bool:
        return True

    @property
    def has_regular_root(self) -> bool:
        """Whether the groups have a covariance of their own, of full rank."""
        return self._root is not None and len(self._root) == self._root.shape[1]

    @property
    def is_named(self) -> bool:
        return super().is_named and not may_learn(self._terms or "")

    def column_names(self) -> list[str]:
        return super().column_names() + names_in(self._terms or INTERCEPT)

    def read(self, rows: Rows) -> RowVariables:
        variables = super().read(rows)
        if self._terms is None:
            return variables
        columns = encode_terms(self._terms, self._design, rows)
        return variables.with_role("terms", *map(pd.Index, columns.T))

    def learn(self, variables: RowVariables, rows: Rows) -> "EffectsTerm":
        groups, columns, design = self._sources["groups"], ["Intercept"], None
        if self._terms is not None:
            learnt = learn_terms(self._terms, rows)[0]
            warn_of_factors(learnt, rows.n)
            columns, design = learnt.column_names, learnt.to_state()
        elif "terms" in self._sources:
            columns = [_name_of(own, f"x{j + 1}") for j, own in enumerate(self._sources["terms"])]
        self._require_cov_for(columns)
        names = [_name_of(source, "group") for source in groups]
        own = changed(
            self, _title=":".join(names), _group_names=names, _columns=columns, _design=design
        )
        if self._root is None:
            return own
        levels = levels_for(self._root, "Grouped's V", groups[0], variables, rows, "groups")
        return changed(own, _levels=levels)

    def _require_cov_for(self, columns: list[str]) -> None:
        cov, labels = self.cov, self._cov_labels or columns
        if cov is None or (len(cov) == len(columns) and set(labels) == set(columns)):
            return
        has = f"order {len(cov)}" if len(cov) != len(columns) else f"the labels {listing(labels)}"
        raise InvalidCovarianceError(
            f"cov has {has}, and terms has the columns {listing(columns)}. Give cov a row and a "
            "column for each."
        )

    def arrange(self, variables: RowVariables) -> RandomTerm:
        has_columns, root = "terms" in variables.columns, None
        columns = variables.numbers("terms") if has_columns else np.ones((variables.n, 1))
        if self._basis is not None:
            columns = columns @ self._basis
        if self._levels is not None:
            at = level_codes(self._levels, variables, "Grouped's V", "groups")
            root = np.asarray(self._root)[pd.unique(at)]
        return RandomTerm(variables.codes("groups"), columns, root)

    def adapted(self, variables: RowVariables) -> "EffectsTerm":
        if not self.is_estimated or len(self.basis) == 1:
            return self
        basis = unit_basis(changed(self, _basis=None).arrange(variables))
        turn = solve_upper(basis, self.basis)
        cov = None if self.cov is None else turn @ self.cov @ turn.T
        return changed(self, cov=cov, _basis=basis)

    def random_effects(self, variables: RowVariables, scales: Floats) -> dict[str, TermEffects]:
        term, names, order = self.arrange(variables), self._group_names or [], len(self.basis)
        # These are the covariances of the user's effects with those of the columns in the basis.
        cov = self.basis @ self.covariance_of_effects
        between: Matrix
        if self._levels is None or term.root is None:
            first = np.unique(term.codes, return_index=True)[1]
            labels = [column[first] for column in variables.columns["groups"]]
            index = pd.MultiIndex.from_arrays(labels) if len(names) > 1 else labels[0]
            between, sizes = sparse.identity(len(index), format="csr"), np.ones(len(index))
        else:
            index, root = self._levels, np.asarray(self._root)
            between, sizes = root @ term.root.T, np.square(root).sum(axis=1)
        design = term._replace(columns=term.columns * scales[:, None]).design().T.tocsr()

        def covariances(at: Ints) -> Matrix:
            groups, columns = np.divmod(at, order)
            rows = sparse.csr_matrix(between[groups])
            weights = [sparse.diags(own) @ rows for own in cov[columns].T]
            return sparse.hstack(weights, format="csr") @ design

        def times(a: Floats) -> Floats:
            return (between @ (design @ a).reshape(order, -1).T @ cov.T).ravel()

        variances = np.outer(sizes, (cov @ self.basis.T).diagonal()).ravel()
        columns = self._columns or ["Intercept"]
        return {
            self._title: TermEffects(index.set_names(names), columns, variances, covariances, times)
        }

    def __repr__(self) -> str:
        cov, arguments = self.as_shown().cov, [shown(self._sources["groups"])]
        if self._formula != INTERCEPT:
            arguments.append("..." if self._formula is None else repr(self._formula))
        if self._root is not None:
            arguments.append("V=...")
        if cov is not None:
            arguments.append(f"cov={cov.item() if cov.size == 1 else '...'}")
        return f"Grouped({', '.join(arguments)})"


@dataclass(eq=False, repr=False, kw_only=True)
class Multiple(SumTerm[MatrixTerm]):
    """A known matrix or another family, which is its one part, times a factor."""

    kind = "multiple"
    _is_regular: bool = field(default=True, compare=False)
    #: Whether a matrix came as a family, whose form is worth keeping.
    _has_structure: bool = field(default=False, compare=False)
    #: The accidents of a matrix that came as a family, and is singular.
    _repeats: tuple[Accident, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, matrix: CovarianceLike, factor: object, name: str, describes: bool) -> "Multiple":
        """Check a matrix of `Components`, and any factor that is given.

        A family stays one if it `describes` new rows too, and is else taken as a known matrix.
        """
        value = number_in(factor, "variances", 0, np.inf, VARIANCE)
        cov = None if value is None else np.full((1, 1), value)
        if isinstance(matrix, Family) and describes and not matrix.has_effects:
            return cls(_parts=(matrix,), _title=name, cov=cov)
        if isinstance(matrix, Family) and (free := matrix.free_names()):
            raise InvalidCovarianceError(
                f"{matrix!r} has no value for {' and '.join(free)}, and Components cannot estimate "
                "the parameters of a known part, or of a term that holds a Grouped. Give values."
            )
        known = KnownMatrix(_name=name, _given=copy.deepcopy(matrix))
        return cls(_parts=(known,), _title=name, cov=cov, _has_structure=isinstance(matrix, Family))

    @property
    def part(self) -> AnyFamily:
        """The matrix, or the family."""
        return self._parts[0]

    @property
    def matrix(self) -> KnownMatrix | None:
        """The part, if it is a known matrix."""
        return self.part if isinstance(self.part, KnownMatrix) else None

    @property
    def is_diagonal(self) -> bool:
        """Whether the part is a family of variances."""
        return isinstance(self.part, DiagonalFamily)

    def _numbered(self) -> Iterable[tuple[None, AnyFamily]]:
        return [(None, self.part)]

    def learn(self, variables: RowVariables, rows: Rows) -> "Multiple":
        part = self.part.learn(variables, rows)
        if part.is_estimated:
            return changed(self, _parts=(part,), _is_regular=False)
        is_known = isinstance(part, KnownMatrix)
        form = part.whole if isinstance(part, KnownMatrix) else part.covariance(variables)
        is_regular, eps = regularity(form, self._title, rows.name)
        given = self.matrix._given if self.matrix else part
        repeats = (
            given.accidents() if is_known and isinstance(given, Family) and not is_regular else []
        )
        return changed(
            self, _parts=(part,), _is_regular=is_regular, _eps=eps, _repeats=tuple(repeats)
        )

    def with_matrices(self, own: AnyFamily, bind: Binder) -> "Multiple":
        if self.matrix is None:
            return super().with_matrices(own, bind)
        assert isinstance(own, Multiple) and own.matrix is not None
        new = bind(own.matrix._given, self._title)
        is_regular, eps = regularity(
            new, self._title, lambda at: f"the new rows at positions {listing(at)}"
        )
        return changed(
            self,
            _parts=(self.matrix.followed_by(new),),
            _is_regular=self._is_regular and is_regular,
            _eps=max(self._eps, eps),
        )

    def arrange(self, variables: RowVariables) -> MatrixTerm:
        arranged = self.part.arrange(variables)
        form = self.part.form(arranged)
        if self.matrix is not None:
            return MatrixTerm(form, None, (arranged, variables))
        groups = np.arange(variables.n) if self.is_diagonal else variables.codes("groups")
        return MatrixTerm(form, groups, (arranged, variables))

    def form_of_part(self, term: Summand) -> Form:
        """Return the part at its present values, whatever it had when it was arranged."""
        return self.part.form(source_of(term)[0])

    @property
    def has_effects(self) -> bool:
        # Any that a function returns are part of the matrix.
        return False

    def random_effects(self, variables: RowVariables, scales: Floats) -> dict[str, TermEffects]:
        return {}

    def accidents(self) -> list[Accident]:
        return [*self._repeats, *(() if self._is_regular else self.part.accidents())]

    def __repr__(self) -> str:
        return repr(self.part)


def source_of(term: Summand) -> tuple[object, RowVariables]:
    """Return what the part of a `Multiple` has arranged, and its variables."""
    assert isinstance(term, MatrixTerm)
    return cast(tuple[object, RowVariables], term.source)


@dataclass(eq=False, repr=False, kw_only=True)
class RelativeVariances(DiagonalFamily[Floats]):
    """A column of variances, as the residual of a sum."""

    kind = "relative variances"

    def arrange(self, variables: RowVariables) -> Floats:
        values = as_floats(variables.column("residual"), "residual", InvalidCovarianceError)
        if len(wrong := np.flatnonzero(~((values >= 0) & (values < np.inf)))):
            raise InvalidCovarianceError(
                f"residual is {values[wrong[0]]:g} at {variables.name(wrong[:1])}. Give finite "
                "relative variances of 0 or more; for weights, their inverses."
            )
        return values

    def diagonal(self, arranged: Floats) -> Floats:
        return arranged

    def __repr__(self) -> str:
        return shown(self._sources["residual"])


def _name_of(source: Source, otherwise: str) -> str:
    name = source if isinstance(source, str) else getattr(source, "name", None)
    return otherwise if name is None else str(name)

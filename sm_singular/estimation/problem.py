"""The regular problem on which the likelihood of V's parameters is evaluated.

One fit under a provisional V gives a solution b and the root of C4. Every mean that the exact
rows and the constraints allow is ``X b + F t`` with ``F = X root``. While V keeps its null space,
F has full rank, and both F and the residuals r lie in V's column space. So the ranks are decided
once, units and offsets are gone, and an evaluation only whitens ``[F r]`` and takes its triangle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.solution import Solution
from ..covariance.checks import CovarianceFault
from ..covariance.factor import Piece
from ..covariance.form import Form
from ..covariance.rounding.accuracy import Accuracy
from ..covariance.rounding.spectrum import Findings
from ..data.row_variables import DESCRIBED, ORIGIN, RowVariables
from ..errors import InvalidCovarianceError
from ..families.base import AnyFamily
from ..families.binding import naming_faults, title_of
from ..inference.consistency import solve_quietly
from ..inference.fit import Fit
from ..inference.options import FitOptions
from ..linalg.arrays import Floats
from ..linalg.triangles import column_norms, triangle
from ..sample.sample import Sample
from ..store.table import Table
from ..tolerances import CLEAR, OUTSIDE_SPAN
from .optimize.differences import Stencil

#: The `work` of an evaluation's calls alone.
CALL = 1e4

# Absorbed effects are written out as columns while that takes at most this many operations.
_FEW_ABSORBED = 1e8


class Order(Enum):
    """How much is wanted of the derivatives."""

    SLOPE = auto()
    #: With a Hessian that is good enough for a step.
    ROUGH = auto()
    EXACT = auto()


class Request(NamedTuple):
    """Asks for the derivatives of ``logpdet`` plus the weighted squares of ``R @ basis``."""

    stencil: Stencil
    basis: Floats
    #: 0 or 1 for each column, and 1 for the last.
    weights: Floats
    order: Order


class Partials(NamedTuple):
    """Those derivatives. A matrix that is diagonal may be just its diagonal."""

    slope: Floats
    #: These two: the Hessian if it is to be exact, and else at least a definite one like it.
    hessian: Floats | None
    average: Floats | None
    #: For each coordinate, the rates at which the cross products of ``R @ basis`` fall. Unless the
    #: Hessian is exact, they are only those with the last column.
    changes: Floats


class Evaluation(NamedTuple):
    """What the likelihood needs of one V."""

    #: Square and upper triangular, with ``R'R = A' pinv(V) A`` for the problem's data or columns.
    triangle: Floats
    logpdet: float
    #: About how many numbers could have been handled in the time that it took.
    work: float
    #: These two: the derivatives in some first coordinates, if V's structure gives them.
    partials: Callable[[Request], Partials] | None = None
    n_partials: int = 0
    #: If V was factored as a whole.
    whitening: "Whitening | None" = None


#: The evaluation at a point; None where V is invalid, or loses rank.
Evaluator = Callable[[Floats], Evaluation | None]


class Whitening(NamedTuple):
    """A map N that whitens V's column space, and takes out any absorbed effects."""

    #: These two: the products with N and with its transpose. The second takes only N's images.
    apply: Callable[[Floats], Floats]
    adjoint: Callable[[Floats], Floats]
    #: Of V. Under REML it counts the information on the absorbed effects too.
    logpdet: float
    #: The entries of the dense factors that it holds.
    entries: int = 0


@dataclass(frozen=True, eq=False)
class Problem:
    """A sample whose V is described, solved under provisional values."""

    sample: Sample
    options: FitOptions
    exog: Floats
    endog: Floats
    variables: RowVariables

    @classmethod
    def of(cls, sample: Sample, options: FitOptions) -> "Problem":
        """Read the rows, which must all be described by the model's V."""
        table, tags = sample.table, sample.row_index.tags()
        if len(own := np.flatnonzero(tags[ORIGIN] != DESCRIBED)):
            raise InvalidCovarianceError(
                f"V cannot be estimated again, since {sample.name_rows(own)} came with a V or "
                "V_cross of their own. Drop them, or add them without it."
            )
        variables = RowVariables.of_tags(table.n, tags, sample.name_rows)
        return cls(sample, options, table.exog(), table.endog(), variables)

    def under(self, family: AnyFamily, form: Form | None = None) -> "Problem":
        """Return the problem under other values, whose `form` the caller may have made."""
        sample = self.sample
        form = family.covariance(self.variables) if form is None else form
        with naming_faults(title_of(family), sample.name_rows):
            table = Table.of(self.exog, self.endog, form, sample.settings.tol)
        return replace(self, sample=sample.under(family, table))

    @cached_property
    def solution(self) -> Solution:
        """Of the provisional fit."""
        return solve_quietly(self.sample, FitOptions(constraints=self.options.constraints))

    @cached_property
    def fit(self) -> Fit:
        """The provisional fit."""
        return Fit.of(self.sample, FitOptions(), self.solution)

    @cached_property
    def data(self) -> Floats:
        """``[F r]``, moved on to V's column space if rounding has left it outside."""
        solution = self.solution
        exog, endog = self.exog, self.endog
        if self.sample.absorbed is not None:
            exog, endog = self.sample.within.exog(), self.sample.within.endog()
        data = np.column_stack(
            [exog @ solution.root, endog - solution.offset - exog @ solution.centred]
        )
        for rows, _, factor in self.sample.table.pieces():
            if factor.singular:
                data[rows] -= factor.exact_rows.outside(data[rows])
        return data

    @property
    def has_all_columns(self) -> bool:
        """Whether any absorbed effects are few enough for `columns`."""
        if self.sample.absorbed is None:
            return True
        return self.variables.n * self.sample.swept.basis.shape[1] ** 2 <= _FEW_ABSORBED

    @cached_property
    def columns(self) -> Floats:
        """`data`, after a column for each absorbed effect that the noisy rows estimate."""
        if self.sample.absorbed is None:
            return self.data
        swept = self.sample.swept
        return np.hstack([(swept.design @ swept.basis).toarray(), self.data])

    def whitening(self, form: Form) -> Whitening | None:
        """Factor another V; None if it is invalid or has another rank."""
        try:
            if self.sample.absorbed is None:
                pieces = list(form.factor(Accuracy(None, form.eps), Findings()))
                rank = sum(factor.rank for _, factor in pieces)
                return whitening_by(pieces) if rank == self.fit.rank_V else None
            table = Table.of(self.data[:, :0], self.data[:, -1], form)
            if table.reduced.rank_V != self.fit.rank_V:
                return None
            left, logdet = self.sample.swept.under(table)
        except (CovarianceFault, np.linalg.LinAlgError):
            return None
        logpdet = table.reduced.logpdet + logdet * self.options.by_reml
        return Whitening(left, table.adjoint, logpdet, form.entries())

    def evaluate(self, form: Form) -> Evaluation | None:
        """Whiten the data by another V, unless that has no `whitening`."""
        if (whitening := self.whitening(form)) is None:
            return None
        work = 10 * (CALL + self.data.size) + 2 * whitening.entries
        top = square_triangle([whitening.apply(self.data)])
        return Evaluation(top, whitening.logpdet, work, whitening=whitening)

    def leaves_support(self, form: Form) -> bool:
        """Say whether the data lie outside the column space of another V of the same rank."""
        pieces = [
            (r, f) for r, f in form.factor(Accuracy(None, form.eps), Findings()) if f.singular
        ]
        sizes = max(OUTSIDE_SPAN, CLEAR * form.eps) * column_norms(self.data)
        return any(
            (column_norms(f.exact_rows.outside(self.data[r])) > sizes).any() for r, f in pieces
        )


def whitening_by(pieces: list[Piece]) -> Whitening:
    """Return the map that stacks the noisy rows of V's uncorrelated pieces."""

    def apply(a: Floats) -> Floats:
        stack = []
        for rows, factor in pieces:
            mapped = factor.transform(a.take(rows, axis=0))
            stack.append(mapped if factor.noisy.all() else mapped[factor.noisy])
        return np.vstack(stack) if stack[1:] else stack[0]

    def adjoint(a: Floats) -> Floats:
        found, start = np.empty((sum(len(rows) for rows, _ in pieces), a.shape[1])), 0
        for rows, factor in pieces:
            mapped = np.zeros((len(factor.noisy), a.shape[1]))
            end = start + int(factor.noisy.sum())
            mapped[factor.noisy] = a[start:end]
            found[rows], start = factor.adjoint(mapped), end
        return found

    return Whitening(apply, adjoint, sum(factor.logpdet for _, factor in pieces), _entries(pieces))


def _entries(pieces: list[Piece]) -> int:
    return sum(len(rows) * factor.order for rows, factor in pieces if factor.costly)


def square_triangle(stack: list[Floats]) -> Floats:
    """Return the square triangle of some stacks of rows."""
    width = stack[0].shape[1]
    top = triangle(np.vstack(stack))
    return top if len(top) == width else np.vstack([top, np.zeros((width - len(top), width))])

"""The exact relations between the levels of a block that is to be estimated.

The data come as tables of complete groups by levels. `find_sums` says whether the responses add
up, and `BlockRelations.extended` which relations some residuals meet, whatever their weights.

`Unstructured`, `iterative_fit` and `SingularSUR` all get their verdicts here, and all take an exact
relation for one. They differ in what they do with responses that add up but for their printed
digits or a slip: `SingularSUR` imposes the sum, and the other two warn that it is missed.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..core.rounding.digits import decimal_digits, last_digit
from ..covariance.dense.pairwise import Grouping
from ..errors import RankWarning, warn
from ..families.base import AnyFamily
from ..linalg.arrays import Flags, Floats, Ints, generic_weights
from ..linalg.echelon import echelon
from ..linalg.triangles import column_norms, positive
from ..tolerances import (
    COLUMN_NOISE,
    DOUBT,
    EPS,
    EPS32,
    FUNCTION_NOISE,
    PLAIN_SIZE,
    PRINTED_EIGENVALUE,
    PRINTED_MISFIT,
    QR_RESIDUE,
    RESPONSE_NOISE,
    STRAY_EIGENVALUE,
    WEAK_SIZE,
    zero_variance,
)
from .problem import Problem

R = TypeVar("R", bound="BlockRelations")

# The most regressors, over all levels, that are cleared from the residuals to seek relations.
_WIDEST = 500

# Of many groups, about this number besides one for each coefficient shows that nothing adds up.
_SCREENED = 200


@dataclass(frozen=True, eq=False)
class BlockRelations:
    """Exact relations between a group's errors, which are ``loadings @ e`` for free errors e."""

    #: The levels whose errors vary freely.
    slots: Ints
    #: The error of each level, in terms of those.
    loadings: Floats
    #: The relative error in `loadings`.
    eps: float = EPS

    @classmethod
    def none(cls: type[R], order: int) -> R:
        """Return the errors that all vary freely."""
        return cls(np.arange(order), np.eye(order))

    @property
    def rank(self) -> int:
        """The number of free errors."""
        return len(self.slots)

    @property
    def floor(self) -> float:
        """The least eigenvalue, on a unit diagonal, that the factoring keeps without doubt."""
        order = len(self.loadings)
        return 2 * order * max(DOUBT * zero_variance(order, self.eps), STRAY_EIGENVALUE)

    def extended(self: R, residuals: Floats, sizes: Floats, zero: float, final: bool = True) -> R:
        """Add the relations that some `residuals` meet, up to the rounding of terms of `sizes`.

        An eigenvalue up to `zero` counts as rounding too. Unless the residuals are `final`, a
        relation waits until they give its weights to the last digit.
        """
        values = residuals[:, self.slots]
        sizes = column_norms(sizes[:, self.slots])
        lengths = column_norms(values)
        noise = COLUMN_NOISE * sizes + zero**0.5 * lengths
        form = echelon([values], noise[None])
        if form.rank == self.rank:
            return self
        # Plain sums and differences are by far the commonest relations, and can be exact.
        whole = np.clip(np.rint(form.null), -1.0, 1.0)
        exact = column_norms(values @ whole) <= noise @ np.abs(whole)
        null = np.where(exact, whole, form.null)
        missed, terms = column_norms(values @ null), sizes @ np.abs(null)
        if not final and (missed > QR_RESIDUE * terms)[~exact].any():
            return self
        angles = (missed + EPS * terms) / positive(lengths[form.pivots] @ np.abs(null[form.pivots]))
        eps = min(float(angles[~exact].max(initial=self.eps)), EPS32)
        loadings = self.loadings @ replace(form, null=null).row_basis().T
        return type(self)(self.slots[form.pivots], loadings, eps)


def term_sizes(endog: Floats, exog: Floats, params: Floats, endog_eps: float = EPS) -> Floats:
    """Return the size of what cancels in each residual. A y of a coarser type counts as larger."""
    return np.abs(endog) * max(4 * endog_eps / COLUMN_NOISE, 1.0) + np.abs(exog) @ np.abs(params)


class ResponseSum(NamedTuple):
    """Responses that add up, or nearly so."""

    #: Which they are.
    levels: Flags
    #: What they add up to; None if that is a regressor.
    total: float | None
    #: The most by which a group misses it.
    missed: float
    #: Whether floating point explains that.
    is_exact: bool
    #: Whether printed digits or a few slips do, and each level's regressors span the total.
    is_certain: bool

    def described(self, name: Hashable) -> str:
        """Return the finding as a clause, for a response of this name."""
        total = "a regressor" if self.total is None else f"{self.total:.4g}"
        where = "in" if self.levels.all() else f"over {self.levels.sum()} of the rows of"
        within = "" if self.is_exact else f", but only to within {self.missed:.1g}"
        return f"{name} sums to {total} {where} each group{within}"


def find_sums(endog: Floats, exog: Floats, tol: float | None) -> list[ResponseSum]:
    """Return each set of responses that add up to a constant, or to a regressor that they share.

    `endog` is groups by levels, and `exog` has a further axis for the coefficients. With a `tol`,
    which decides the rank by itself, nothing is put down to printing or slips.
    """
    count, order, width = exog.shape
    if count <= order:
        return []
    step = count // (_SCREENED + order + width)
    if step > 1 and not find_sums(endog[::step], exog[::step], tol):
        return []
    designs = [own[:, own.any(axis=0)] for own in exog.transpose(1, 0, 2)]
    digits = _last_digits(endog, printed=tol is None)
    noise = digits.printed * count**0.5
    # A slip hides a relation from the echelon form, so the sum of all the levels is always tried.
    candidates = [np.ones(order, bool)]
    for left in (_residuals(endog, _shared(designs)), endog - endog.mean(axis=0)):
        candidates += list(np.rint(echelon([left], noise[None]).null.T) > 0)
    sums = [
        _judged(endog, designs, levels, digits, slips=tol is None)
        for levels in np.unique(candidates, axis=0)
        if levels.sum() > 1
    ]
    return [each for each in sums if each.is_certain or each.total is not None]


def unmet_sum(sums: Sequence[ResponseSum], block: Floats) -> ResponseSum | None:
    """Return a sum that a regular block should be warned of, if there is one."""
    for each in sums:
        own = block[np.ix_(each.levels, each.levels)]
        errors_cancel = own.sum() <= PRINTED_MISFIT * own.trace()
        if each.is_exact or each.is_certain or errors_cancel:
            return each
    return None


class _LastDigits(NamedTuple):
    """The size of each level's last digit: in floating point, and as it may have been printed."""

    stored: Floats
    printed: Floats


def _last_digits(endog: Floats, printed: bool) -> _LastDigits:
    largest = positive(np.abs(endog).max(axis=0))
    is_single = (endog.astype(np.float32) == endog).all(axis=0)
    stored = largest * np.where(is_single, EPS32, RESPONSE_NOISE)
    if printed:
        decimal = last_digit(largest, decimal_digits(endog)[1])
        # A last digit that is a good part of the total is a count or a code, and not rounding.
        if decimal.max() < WEAK_SIZE * largest.sum():
            return _LastDigits(stored, np.maximum(stored, decimal))
    return _LastDigits(stored, stored)


def _judged(
    endog: Floats, designs: list[Floats], levels: Flags, digits: _LastDigits, slips: bool
) -> ResponseSum:
    """Judge the sum of some levels. Its total is None unless it is nearly or mostly constant."""
    values = endog[:, levels]
    count, terms = values.shape
    stored, printed = (each[levels].sum() for each in digits)
    shared = _shared([designs[i] for i in np.flatnonzero(levels)])
    has_constant = bool((shared[:, :1] == 1).all(axis=0).any())
    left = _residuals(values, shared)
    misses = left.sum(axis=1)
    missed = column_norms(misses)
    totals = values.sum(axis=1)
    typical = np.median(totals)

    about_mean = np.abs(totals - totals.mean()).max()
    # An offset in one level widens the rounding, but not the spread within the levels.
    exactly_constant = about_mean <= min(stored, PRINTED_MISFIT * values.std(axis=0).max())
    mostly_constant = slips and has_constant and np.median(np.abs(totals - typical)) <= printed
    # Shares are known by their total, however coarse their digits are beside their errors. Zeros
    # and ones have that total by chance.
    are_shares = np.isclose(typical, [1, 100], EPS32, 0).any() and not np.isin(values, [0, 1]).all()
    within_digits = mostly_constant or missed <= printed * count**0.5
    beyond_chance = missed <= PLAIN_SIZE * column_norms(left.ravel())
    enough_groups = count - shared.shape[1] >= terms or (exactly_constant and has_constant)
    adds_up = (within_digits and beyond_chance) or (mostly_constant and are_shares)
    certain = enough_groups and adds_up

    nearly_constant = totals.std() <= PRINTED_MISFIT * values.std()
    if nearly_constant or mostly_constant:
        exact = exactly_constant and (certain or levels.all())
        return ResponseSum(levels, totals.mean(), about_mean, bool(exact), bool(certain))
    exact = certain and missed <= stored * count**0.5
    return ResponseSum(levels, None, np.abs(misses).max(), bool(exact), bool(certain))


def _shared(designs: list[Floats]) -> Floats:
    """Return those of a constant and the first design's columns that all the designs span."""
    columns = np.column_stack([np.ones(len(designs[0])), designs[0]])
    for design in designs:
        outside = column_norms(_residuals(columns, design))
        columns = columns[:, outside <= FUNCTION_NOISE * column_norms(columns)]
    return columns


def _residuals(values: Floats, design: Floats) -> Floats:
    """Return what least squares leaves of each column."""
    if design.size == 0:
        return values
    design = design / positive(column_norms(design))
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


def by_group(grouping: Grouping, values: np.ndarray) -> np.ndarray:
    """Arrange what has an entry for each row as groups by levels, with zeros if absent."""
    shape = grouping.groups.max() + 1, grouping.sites.max() + 1, *values.shape[1:]
    table = np.zeros(shape, values.dtype)
    table[grouping.groups, grouping.sites] = values
    return table


def starting_root(
    problem: Problem,
    rows: Ints | slice,
    grouping: Grouping,
    title: str,
    refusal: str,
    under: Callable[[Floats], AnyFamily] | None,
) -> Floats:
    """Return a root of the residuals' block, with a column less for each exact relation.

    `grouping` is that of the `rows` which have the block. `under` gives V for a block; without it
    no relation is sought. Messages call the block `title`, and `refusal` is the error for too few
    groups.
    """
    sample = problem.sample
    tol = sample.settings.tol
    present = by_group(grouping, np.ones(len(grouping.sites), bool))
    complete = np.asarray(present.all(axis=1))
    values = by_group(grouping, problem.data[rows, -1])
    if under is not None:
        allowed = PRINTED_MISFIT * sample.reduced.moments.std * len(present) ** 0.5
        for found in _candidates(problem, rows, grouping, complete):
            if 0 < found.rank < present.shape[1]:
                free = _root(values[:, found.slots], present[:, found.slots], refusal)
                root: Floats = found.loadings @ free
                # The coefficients may be unable to meet a relation that their columns could.
                if problem.under(under(root @ root.T)).solution.misfit <= allowed:
                    return root
    elif complete.sum() > 2 * present.shape[1]:
        # So many groups are not too few.
        refusal = (
            f"{title} is singular, as for shares that add up, and cannot be so as just a part of "
            "V. Leave out one of the levels that add up, which changes no estimate of the others."
        )
    root = _root(values, present, refusal)
    if tol is None and not _report_weakest(values[complete], title) and under is not None:
        endog, exog = (by_group(grouping, a[rows])[complete] for a in (problem.endog, problem.exog))
        unmet = unmet_sum(find_sums(endog, exog, tol), root @ root.T)
        if unmet is not None and not unmet.is_exact:
            warn(
                f"{title} is regular: {unmet.described(sample.endog_name)}, and that miss is "
                "fitted as a true variance. If it is the rounding of printed data or a slip, make "
                "the data add up. Otherwise give the model a small tol to confirm it.",
                RankWarning,
            )
    return root


def _report_weakest(residuals: Floats, title: str) -> bool:
    """Warn if the residuals of many complete groups almost meet a relation, and say whether so."""
    count, order = residuals.shape
    if count <= 2 * order:
        return False
    unit = residuals / positive(column_norms(residuals))
    weakest = np.linalg.svd(unit, compute_uv=False)[-1] ** 2
    if weakest >= PRINTED_EIGENVALUE:
        return False
    warn(
        f"{title} is nearly singular: on a unit diagonal the residuals have the eigenvalue "
        f"{weakest:.1e}, which is fitted as a true variance. If it is the rounding of printed "
        f"data, give the model tol={100 * weakest:.0e}. Otherwise give it a smaller tol to "
        "confirm it.",
        RankWarning,
    )
    return True


def _root(values: Floats, present: Flags, refusal: str) -> Floats:
    """Return the root of the residuals' covariance, with their correlations shrunk if need be."""
    if len(present) < present.sum(axis=1).max():
        raise ValueError(refusal)
    lengths = column_norms(values)
    lengths = np.where(lengths > COLUMN_NOISE * lengths.max(), lengths, lengths.max())
    correlations = (values / lengths).T @ (values / lengths)
    if np.linalg.eigvalsh(correlations)[0] < COLUMN_NOISE:
        if present.all():
            raise ValueError(refusal)
        correlations = (correlations + np.eye(len(lengths))) / 2
    return np.linalg.cholesky(correlations) * (lengths / np.sqrt(present.sum(axis=0)))[:, None]


def _candidates(
    problem: Problem, rows: Ints | slice, grouping: Grouping, complete: Flags
) -> Iterator[BlockRelations]:
    """Yield the relations between the levels that more complete groups meet than by accident.

    The residuals of one fit miss a relation that needs other coefficients. So it is sought first
    in what all the levels' regressors together leave, and then in the responses about their means.
    """
    sample = problem.sample
    data = by_group(grouping, problem.data[rows])[complete]
    count, order = data.shape[:2]
    if count < order:
        return
    sizes = term_sizes(problem.endog, problem.exog, problem.solution.params, sample.endog_eps)
    sizes = by_group(grouping, sizes[rows])[complete]
    design, residuals = data[:, :, :-1], data[:, :, -1]
    start = BlockRelations.none(order)
    # Without a tol, an eigenvalue too small to be factored without doubt is rounding.
    zero = start.floor if sample.settings.tol is None else sample.settings.tol
    trials = [
        (residuals, design.reshape(count, -1)),
        (by_group(grouping, problem.endog[rows])[complete], np.ones((count, 1))),
    ]
    for values, columns in trials:
        if columns.shape[1] <= _WIDEST:
            axes = _axes(columns)
            if count >= order + axes.shape[1]:
                yield start.extended(values - axes @ (axes.T @ values), sizes, zero)
    if count >= order + _axes(generic_weights(order) @ design).shape[1]:
        yield start.extended(residuals, sizes, zero)


def _axes(columns: Floats) -> Floats:
    """Return an orthonormal basis of the span of columns of like size."""
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, lengths > FUNCTION_NOISE * lengths.max(initial=0.0)]

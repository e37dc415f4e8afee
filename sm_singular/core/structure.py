"""What a reduced model determines before any solver runs: ranks and exact relations.

X is cut down to a basis of its columns, so both solvers see a design of full rank.
The exact rows ``C b = c`` on that basis then leave ``b = anchor + Z t``.

Z has exact zeros where the noise of C explains a slope. But an error in V that put a slope
into C put the same into c, so the solvers use the slope as computed: without it, ``C b = c``
would fail by that slope times its coefficient.
"""

from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..immutable import immutable
from ..linalg.arrays import Flags, Floats, Ints, any_in_rows
from ..linalg.echelon import Echelon, echelon
from ..linalg.triangles import column_norms, least_squares, positive, solve_upper, triangle
from ..tolerances import CLEAR, COLUMN_NOISE, EPS, NEGLIGIBLE_SLOPE, SINGLE_NOISE
from .augmented import ENDOG, EXOG
from .reduced import CANCELLED, CONSTRAINT, DESIGN, EXACT, NOISY, Key, Reduced


class Cause(Enum):
    """Why a rank was a matter of judgement."""

    DIGITS = auto()  # relations were left out, since the digits of X explain them
    WEAK = auto()  # left out, since they are too weak for chance
    REJECTED = auto()  # left out, since the noisy rows reject them
    ZERO = auto()  # weak and kept, though they set a coefficient to zero
    WHOLE = auto()  # weak, but kept since whole numbers are exact
    COLUMN = auto()  # a column looks like nothing but residue
    COLLINEAR = auto()  # columns are collinear to float32's precision, but not plainly so


class Doubt(NamedTuple):
    """A judgement that the user must hear of, with its columns and its range of strengths."""

    cause: Cause
    columns: Ints
    strongest: float = 0.0
    weakest: float = 0.0


@immutable
class Structure:
    """The ranks of a reduced model, and the solutions of its exact rows."""

    reduced: Reduced
    #: Of X. Its pivots are the basis, and its null space is what is not estimable.
    design: Echelon
    #: Of the exact rows on the basis. Its null space is Z, and what it has `removed` are the slopes
    #: that the solvers need back.
    exact: Echelon
    #: A solution of the exact rows, on the basis.
    anchor: Floats
    #: How far each entry of `anchor` moves for a unit change in the balanced rows.
    sensitivity: Floats
    #: What `anchor` leaves of the balanced exact rows.
    residual: float
    #: If rounding in X was taken out of the exact rows, its length in each tier and column.
    residue: Floats | None = None
    doubts: tuple[Doubt, ...] = ()
    #: The inverse of the balanced exact rows' triangle, on their pivots.
    exact_root: Floats | None = None

    @property
    def cleared(self) -> bool:
        """Whether rounding in X was taken out of the exact rows."""
        return self.residue is not None

    @property
    def basis(self) -> Ints:
        """The columns of X that span it."""
        return self.design.pivots

    @property
    def units(self) -> Floats:
        """The size of each basis column, with heavy rows levelled."""
        return self.design.units[self.basis] / COLUMN_NOISE

    @property
    def n_free(self) -> int:
        """The number of estimable directions that have a variance: rank C4."""
        return self.design.rank - self.exact.rank

    @property
    def rank_joint(self) -> int:
        """The rank of ``[X V]``."""
        return self.reduced.rank_V + self.exact.rank

    @property
    def df_resid(self) -> int:
        return self.reduced.rank_V + len(self.exact.pivots) - len(self.design.pivots)

    @cached_property
    def estimable(self) -> Flags:
        """One flag for each coefficient."""
        return ~any_in_rows(self.design.null)

    @cached_property
    def known(self) -> Flags:
        """Whether the exact rows fix each coefficient."""
        known = self.estimable.copy()
        known[self.basis] &= ~self.exact.null.any(axis=1)
        return known

    @cached_property
    def lengths(self) -> Floats:
        """The length of each column of X in the noisy rows."""
        tiers = (self.reduced.triangles[key][:, EXOG] for key in self.reduced.keys(NOISY))
        return column_norms(np.array([column_norms(rows) for rows in tiers]))

    def is_estimable(self, functions: Floats) -> Flags:
        """Say for each row l of `functions` whether ``l'beta`` is estimable."""
        return self.design.spans(functions)

    def is_known(self, functions: Floats) -> Flags:
        """Say for each row l whether the exact rows fix ``l'beta``."""
        return self.is_estimable(functions) & self.exact.spans(functions[:, self.basis])

    def restrictions(self) -> tuple[Floats, Floats]:
        """Return independent exact relations ``R beta = c``."""
        order = np.argsort(self.basis[self.exact.pivots])
        matrix = self.exact.row_basis() @ self.design.row_basis()
        return matrix[order], self.anchor[self.exact.pivots][order]

    def noisy_tiers(self) -> list[Floats]:
        """Return the noisy rows ``[W z]`` on the basis, by tier."""
        at = np.concatenate([self.basis, [ENDOG]])
        tiers = [self.reduced.triangles[key][:, at] for key in self.reduced.keys(NOISY)]
        return tiers or [np.empty((0, len(at)))]

    def least_norm(self, on_basis: Floats) -> Floats:
        """Map coefficients on the basis to the shortest ones with the same fit."""
        full = np.zeros((self.reduced.p, *on_basis.shape[1:]))
        full[self.basis] = on_basis
        if self.design.rank == self.reduced.p:
            return full
        null, free, r = self._shortest_null
        # Move the solution to the large columns first, so that nothing cancels below.
        full -= null @ full[free]
        return full - null @ solve_upper(r, solve_upper(r, null.T @ full, transpose=True))

    @cached_property
    def _shortest_null(self) -> tuple[Floats, Ints, Floats]:
        # Pivots on the large columns keep the null basis well conditioned in the
        # user's units, where the norm is taken.
        p = self.reduced.p
        form = design_echelon(self.reduced, np.arange(p), np.ones(p))
        return form.null, form.free, triangle(form.null)

    def slack(self, coefficients: Floats, as_written: bool = False) -> float:
        """Return how much of `residual` rounding explains, given the fit on the basis.

        With `as_written`, the values of constraints and of rows of variance zero have no error.
        """
        keys = self.reduced.keys(EXACT)
        if not keys:
            return 0.0
        noise = self.reduced.noise_of(keys) + (0.0 if self.residue is None else self.residue)
        rounded = [key[0] == CANCELLED or not as_written for key in keys]
        bound = noise[:, self.basis] @ np.abs(coefficients) + noise[:, -1] * rounded
        return float(column_norms(bound * self.exact.weights))

    def as_computed(self) -> "Structure":
        """Return the structure whose Z has the slopes that are reported as zero."""
        exact = self.exact
        return replace(self, exact=replace(exact, null=exact.null + exact.removed, removed=0.0))

    def projected(self, coefficients: Floats) -> tuple["Structure", float]:
        """Meet contradictory exact rows by least squares in the units of y.

        Returns the structure with that anchor, and the length of the misfit. The
        user's constraints are not bent: they outweigh the data beyond rounding. What
        the free ones among the fitted `coefficients` explain is no part of the misfit.
        """
        keys, pivots = self.reduced.keys(EXACT), self.exact.pivots
        units = np.append(self.exact.units[pivots], 1.0)
        stacks = _exact_tiers(self.reduced, keys, self.basis)[0]
        along = (self.exact.null + self.exact.removed) @ coefficients[self.exact.free]
        for key, rows in zip(keys, stacks, strict=True):
            design = self.reduced.triangles[key][:, self.basis]
            explained = design @ along
            if column_norms(explained) > COLUMN_NOISE * (column_norms(design) @ np.abs(along)):
                rows[:, -1] -= explained
        tiers = [rows[:, np.append(pivots, -1)] / units for rows in stacks]
        sizes = np.array([np.abs(rows[:, :-1]).max(initial=0.0) for rows in tiers])
        imposed = np.array([key[0] == CONSTRAINT for key in keys]) & (sizes > 0)
        weights = np.where(imposed, sizes.max() / positive(sizes) / EPS**0.5, 1.0)
        fit = least_squares([rows * weight for rows, weight in zip(tiers, weights, strict=True)])
        anchor = np.zeros(len(self.basis))
        anchor[pivots] = fit.solution / units[:-1]
        left = np.concatenate([rows[:, -1] - rows[:, :-1] @ anchor for rows in stacks])
        return replace(self, anchor=anchor), float(column_norms(left))


def design_echelon(reduced: Reduced, columns: Ints, prefer: Floats | None = None) -> Echelon:
    """Return the echelon form of some columns of ``[X 1]``; V plays no part in it."""
    keys = reduced.keys(DESIGN)
    tiers = [reduced.triangles[key][:, columns] for key in keys]
    return _echelon(reduced, keys, columns, tiers, reduced.noise_of(keys)[:, columns], prefer)


def _echelon(
    reduced: Reduced,
    keys: list[Key],
    columns: Ints,
    tiers: list[Floats],
    noise: Floats,
    prefer: Floats | None,
    at_least: int = 0,
) -> Echelon:
    """Return `echelon` of the `tiers` of some columns, to which float32 rounding adds no rank."""
    form = echelon(tiers, noise, prefer, at_least)
    coarser = SINGLE_NOISE / COLUMN_NOISE
    if form.weakest > coarser or reduced.evidence is None or reduced.relation_tol == 0:
        return form
    # Constraints are no data, and `residue` sees to the cancelled rows.
    stored = [key[0] not in (CONSTRAINT, CANCELLED) for key in keys]
    if not any(stored):
        return form
    single = reduced.evidence().digits.from_single[columns]
    if not single.any():
        return form
    noise = np.where(np.outer(stored, single), coarser * noise, noise)
    rough = echelon(tiers, noise, form.units if prefer is None else prefer, at_least)
    if rough.rank >= form.rank:
        return form
    return replace(rough, weights=form.weights, units=form.units, single=True)


def constant_combination(reduced: Reduced) -> Floats | None:
    """Return a with ``X a = 1``, or None where X holds no constant."""
    p = reduced.p
    form = design_echelon(reduced, np.arange(p + 1))
    if not form.null[p].any():
        return None
    vector = form.null[:, np.argmax(np.abs(form.null[p]) / form.units[form.free])]
    return 0.0 - vector[:p] / vector[p]


def analyse(reduced: Reduced, design: Echelon | None = None) -> Structure:
    """Decide the ranks of a reduced model and solve its exact rows, believing them all.

    The caller may know the form of the `design` already.
    """
    design = design or design_echelon(reduced, np.arange(reduced.p))
    basis, keys = design.pivots, reduced.keys(EXACT)
    tiers, noise = _exact_tiers(reduced, keys, basis)
    # What the noisy rows are too few to determine, the exact rows must.
    needed = design.rank - reduced.rank_V
    matrices = [t[:, :-1] for t in tiers]
    exact = _echelon(reduced, keys, basis, matrices, noise, design.units[basis], needed)
    anchor, sensitivity = np.zeros((2, design.rank))
    residual, root = 0.0, None
    if keys:
        stack = np.concatenate([rows * w for rows, w in zip(tiers, exact.weights, strict=True)])
        exact = _with_needed_slopes(exact, stack[:, :-1], design.units[basis])
        stack = stack[:, np.concatenate([exact.pivots, [-1]])]
        fit = least_squares([stack])
        # Rows with no column in common cannot be levelled, and QR lets a large c spill into
        # the small ones. One step of refinement takes that out again.
        stack[:, -1] -= stack[:, :-1] @ fit.solution
        anchor[exact.pivots] = fit.solution + least_squares([stack]).solution
        sensitivity[exact.pivots] = column_norms(fit.root.T)
        residual, root = fit.ssr**0.5, fit.root
    return Structure(reduced, design, exact, anchor, sensitivity, residual, exact_root=root)


def _with_needed_slopes(exact: Echelon, rows: Floats, units: Floats) -> Echelon:
    """Sort the slopes that were taken for noise by what they do to the balanced `rows`.

    Those that the rounding of the arithmetic explains are gone for good, those too large to
    call zero are put back, and the rest stay `removed`.
    """
    if not np.count_nonzero(exact.removed):
        return exact
    one = units[exact.free] / units[:, None]
    miss, terms = column_norms(rows @ exact.removed), np.abs(exact.null)
    needed = (np.abs(exact.removed) > COLUMN_NOISE * one) | (miss * CLEAR > exact.units @ terms)
    removed = exact.removed * (needed & (miss > COLUMN_NOISE * column_norms(rows) @ terms))
    back = removed * (np.abs(removed) > NEGLIGIBLE_SLOPE * one)
    error = np.where(back == 0, exact.error, NEGLIGIBLE_SLOPE * one)
    return replace(exact, null=exact.null + back, error=error, removed=removed - back)


def _exact_tiers(reduced: Reduced, keys: list[Key], basis: Ints) -> tuple[list[Floats], Floats]:
    """Return the exact rows ``[C c]`` by tier, less C where it is all noise."""
    noise = reduced.noise_of(keys)[:, basis]
    at = np.concatenate([basis, [ENDOG]])
    tiers = [reduced.triangles[key][:, at] for key in keys]
    for rows, bound in zip(tiers, noise, strict=True):
        if (column_norms(rows[:, :-1]) <= bound).all():
            rows[:, :-1] = 0.0
    return tiers, noise

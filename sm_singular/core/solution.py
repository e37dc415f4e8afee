"""From a reduced model to its solution, by either method."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..immutable import immutable
from ..linalg.arrays import Flags, Floats
from ..linalg.triangles import column_norms
from ..tolerances import COLUMN_NOISE, PRINTED_MISFIT, QR_RESIDUE
from .augmented import ENDOG, EXOG, ONES
from .ipm import Estimate, solve_ipm
from .reduced import DESIGN, Reduced
from .regular import solve_regular
from .rounding.residue import relation_sizes, settle
from .structure import Structure, constant_combination
from .uls import solve_uls


class Counts(NamedTuple):
    """The sizes of a model, the ranks of X and of its exact rows, and each coefficient's flags."""

    nobs: int
    rank_V: int
    design: int
    exact: int
    estimable: Flags
    known: Flags

    @property
    def df_resid(self) -> int:
        """``rank [X V] - rank X``."""
        return self.rank_V + self.exact - self.design


@immutable
class Solution:
    """The best linear unbiased estimate of a reduced model."""

    structure: Structure
    #: The solution of least norm.
    params: Floats
    #: ``C4 = root @ root.T``, with as many columns as C4 has rank.
    root: Floats
    ssr: float
    #: The distance of y from the column space of ``[X V]``, about in y's units; zero where rounding
    #: explains it. The fit is then that of the projected y.
    misfit: float
    #: For each basis column, the error that it brings to an exactly known function.
    exact_error: Floats
    #: The solution for y less `offset`, which keeps the digits that `params` cannot hold.
    centred: Floats
    #: Zero unless y has a large one and X holds a constant.
    offset: float
    #: What one unit of `offset` adds to `centred`.
    constant: Floats

    @property
    def reduced(self) -> Reduced:
        return self.structure.reduced

    @cached_property
    def ranks(self) -> Counts:
        """What every result needs of `structure`, and an update can carry along without it."""
        own = self.structure
        estimable, known = _all_and_none(len(self.params))
        design, exact = len(own.design.pivots), len(own.exact.pivots)
        if design - exact < len(known):
            estimable, known = own.estimable, own.known
        return Counts(own.reduced.nobs, own.reduced.rank_V, design, exact, estimable, known)

    @cached_property
    def relation_sizes(self) -> tuple[float, float]:
        """How plain the exact relations are; see `residue.relation_sizes`."""
        return relation_sizes(self.structure)

    def coefficient_variances(self) -> Floats:
        return np.add.reduce(self.root * self.root, axis=1)

    @property
    def df_resid(self) -> int:
        """``rank [X V] - rank X``."""
        return self.ranks.df_resid

    @property
    def excused(self) -> float:
        """How far y may miss a smaller model by the rounding that this one left out of X."""
        structure = self.structure
        if structure.residue is None:
            return 0.0
        on_basis = np.abs(structure.design.row_basis() @ self.params)
        bounds = structure.residue[:, structure.basis] @ on_basis + structure.residue[:, ENDOG]
        # Once for the part of y that the rounding explains, and once for what it leaves.
        return 2 * float(column_norms(bounds))

    @cached_property
    def cov(self) -> Floats:
        """C4: the covariance of `params` without the scale."""
        return self.root.dot(self.root.T)

    def estimates(self, functions: Floats) -> Floats:
        """Return ``functions @ params``; a contrast loses no digits to an offset in y."""
        if not self.offset:
            return functions @ self.params
        level = functions @ self.constant
        is_contrast = np.abs(level) <= COLUMN_NOISE * (np.abs(functions) @ np.abs(self.constant))
        return functions @ self.centred + np.where(is_contrast, 0.0, level) * self.offset

    def variances(self, functions: Floats) -> Floats:
        """Return ``l'C4 l`` for each row l: NaN if not estimable, and zero if known."""
        variances = np.sum((functions @ self.root) ** 2, axis=1)
        variances[self.structure.is_known(functions)] = 0.0
        variances[~self.structure.is_estimable(functions)] = np.nan
        return variances


@lru_cache(maxsize=16)
def _all_and_none(p: int) -> tuple[Flags, Flags]:
    return np.broadcast_to(True, p), np.broadcast_to(False, p)


def _constant(reduced: Reduced) -> Floats | None:
    """Return a with ``X a = 1``, or None. Looking for a column of ones first spares a QR."""
    tiers = [reduced.triangles[key] for key in reduced.keys(DESIGN)]
    is_ones = np.ones(reduced.p, bool)
    for rows in tiers:
        gaps = np.abs(rows[:, EXOG] - rows[:, ONES, None])
        is_ones &= gaps.max(axis=0) <= QR_RESIDUE * np.abs(rows[:, ONES]).max()
    if is_ones.any():
        return np.eye(1, reduced.p, int(is_ones.argmax()))[0]
    return constant_combination(reduced)


def solve(reduced: Reduced, method: str = "ipm", u: Floats | None = None) -> Solution:
    """Solve a reduced model by ``"ipm"``, or by ``"uls"`` with the matrix `u`."""

    def run(structure: Structure) -> Estimate:
        if np.count_nonzero(structure.exact.removed):
            structure = structure.as_computed()
        return solve_uls(structure, u) if method == "uls" else solve_ipm(structure)

    # Where X holds a constant, an offset in y moves the coefficients and nothing else.
    constant = _constant(reduced) if reduced.offset else None
    offset = 0.0 if constant is None else reduced.offset
    lowered = reduced.less(offset)
    if method != "uls" and (regular := solve_regular(lowered)):
        structure, (centred, root, ssr) = regular
        zeros = structure.anchor
        constant = zeros if constant is None else constant
        ssr = ssr if structure.df_resid else 0.0
        params = centred + offset * constant if offset else centred
        structure = replace(structure, reduced=reduced) if offset else structure
        return Solution(structure, params, root, ssr, 0.0, zeros, centred, offset, constant)
    structure = settle(lowered)
    level = np.zeros(len(structure.basis))
    if constant is not None:
        level = structure.design.row_basis() @ constant
    estimate = run(structure)
    slack = structure.slack(estimate.params + offset * level)
    misfit = 0.0
    # Otherwise each further fixed point would blur the coordinates of all the others.
    blur = structure.slack(estimate.params + offset * level, as_written=True)
    # Residue is shared out like a misfit, so that it bends no constraint.
    if structure.residual > slack or structure.cleared:
        structure, misfit = structure.projected(estimate.params)
        estimate = run(structure)
        # An exact row of zeros has no size of its own to judge its y against.
        n, mean, squares = reduced.moments
        trace = COLUMN_NOISE * column_norms(np.array([n**0.5 * mean, squares**0.5]))
        if misfit <= trace or structure.residual <= slack:
            misfit = 0.0
    # A hypothesis may miss a projected relation by as much as printing explains, and no more.
    printed = PRINTED_MISFIT * reduced.moments.std * max(reduced.nobs - reduced.rank_V, 1) ** 0.5
    unsure = structure.residual * (min(1.0, printed / misfit) if misfit else 1.0)
    exact, root = structure.exact, estimate.root
    if offset or structure.cleared or np.count_nonzero(exact.removed):
        # The relations that are reported are those that the estimate meets.
        anchor = np.zeros(len(level))
        anchor[exact.pivots] = exact.row_basis() @ (estimate.params + offset * level)
        structure = replace(structure, reduced=reduced, anchor=anchor)
        root = exact.null @ root[exact.free]
    centred = structure.least_norm(estimate.params)
    constant = np.zeros(reduced.p)
    if offset:
        constant = structure.least_norm(level)
    return Solution(
        structure,
        centred + offset * constant,
        structure.least_norm(root),
        estimate.ssr if structure.df_resid else 0.0,
        misfit,
        structure.sensitivity * max(blur, unsure),
        centred,
        offset,
        constant,
    )

"""The fitted rows and their solution, and the arguments that the diagnostics share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..absorb.swept import Swept
from ..aliases import Selection, Variable
from ..conversion import from_polars, native
from ..core.augmented import AFTER_EXOG, ENDOG, EXOG, ONES
from ..core.reduced import NOISY, Reduced, constraints, merge
from ..core.rounding.blank_rows import blank_entries
from ..core.solution import Solution, solve
from ..core.structure import Structure
from ..data.columns import as_list, column_positions, marked_columns
from ..data.doubtful.spellings import warn_of_spellings
from ..inference.consistency import solve_quietly
from ..inference.fit import Fit
from ..inference.options import FitOptions
from ..limits import check_design
from ..linalg.arrays import Floats, Ints
from ..linalg.triangles import column_norms, positive
from ..sample.sample import Sample
from ..store.leaf import Leaf
from ..store.table import Table
from ..store.tree import grow
from ..tolerances import COLUMN_NOISE, FUNCTION_NOISE, QR_RESIDUE
from ..updates.step import Step, appended

SMALLER = "Check the model on the rows of fewer levels"


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A table whose y meets the exact relations, with its constraints and solution."""

    table: Table
    #: R and c, which may have no rows.
    constraints: tuple[Floats, Floats]
    solution: Solution
    #: The absorbed columns, if there are any. They have been swept out of `table`.
    swept: Swept | None = None

    @classmethod
    def of(cls, fit: Fit) -> "FittedRows":
        """Return what was fitted, which lacks the misfit of y and the residue in X."""
        table, solution = fit.sample.within, fit.solution
        structure = solution.structure
        single = structure.design.single or structure.exact.single
        if solution.misfit or structure.cleared or single:
            table = _as_fitted(table, solution)
        swept = None if fit.sample.absorbed is None else fit.sample.swept
        if fit.options.method != "ipm":
            solution = solve(solution.reduced)
        return cls(table, fit.options.imposed(len(fit.params)), solution, swept)

    def solve(self, reduced: Reduced) -> Solution:
        """Solve other rows under the same constraints."""
        if len(self.constraints[0]):
            reduced = merge([reduced, constraints(*self.constraints)])
        return solve(replace(reduced, relation_tol=self.solution.reduced.relation_tol))

    @cached_property
    def ssr(self) -> float:
        """As `clean_ssr`."""
        return clean_ssr(self.solution)

    @property
    def scale(self) -> float:
        """The residual mean square."""
        df = self.solution.df_resid
        return self.ssr / df if df else np.nan

    def rounding(self, change: Floats) -> Floats:
        """Bound the rounding error in each entry of one or several changes of `params`."""
        units = self.solution.structure.design.units
        level = COLUMN_NOISE * np.abs(self.solution.params) + FUNCTION_NOISE * np.abs(change)
        return (level @ units)[..., None] / units

    def exact_weights(self, noise: Floats) -> Floats:
        """Return weights that level exact rows, given the noise of their entries in X."""
        structure = self.solution.structure
        sizes = (noise[:, structure.basis] / structure.units).max(axis=1, initial=0.0)
        return 1.0 / positive(sizes)


def with_dummies(fit: Fit, who: str, instead: str = SMALLER) -> Fit:
    """Return the same fit with any absorbed columns after those of X."""
    if fit.sample.absorbed is None:
        return fit
    columns = fit.sample.swept.design
    what = f"{who} the absorbed columns written out. The design with them"
    check_design(fit.sample.n, len(fit.params) + columns.shape[1], what, instead, 8)
    names = [f"absorbed {j}" for j in range(columns.shape[1])]
    sample = replace(fit.sample, factors=None, design=None)
    plain = Step(sample, FitOptions(constraints=fit.options.constraints))
    whole = appended(plain, columns.toarray(), names)
    return Fit.of(*whole, solve_quietly(*whole))


def clean_ssr(solution: Solution) -> float:
    """Return the residual sum of squares, or zero if it is only the rounding of y."""
    reduced, point = solution.reduced, np.append(np.abs(solution.params), [0.0, 1.0])
    terms = [column_norms(reduced.triangles[key]) @ point for key in reduced.keys(NOISY)]
    return solution.ssr if solution.ssr**0.5 > QR_RESIDUE * min(terms, default=0.0) else 0.0


def with_residual(directions: Floats, params: Floats) -> Floats:
    """Return the matrix that maps ``[X 1 y]`` to ``[X @ directions, y - X @ params]``."""
    columns = np.zeros((len(params) + AFTER_EXOG, directions.shape[1] + 1))
    columns[EXOG, :-1] = directions
    columns[EXOG, -1] = -params
    columns[ENDOG, -1] = 1.0
    return columns


def free_directions(structure: Structure) -> Floats:
    """Return a basis of the changes of the coefficients that the exact relations allow."""
    free = np.zeros((len(structure.estimable), structure.n_free))
    free[structure.basis] = structure.exact.null
    return free


def _as_fitted(table: Table, solution: Solution) -> Table:
    """Return the table less the rounding that the fit left out of X, and the misfit of y."""
    structure, p = solution.structure, len(solution.params)
    basis = structure.basis
    exact = structure.exact
    lift = structure.design.row_basis()
    # These combinations of [X 1 y] are what each column must lose in the exact rows.
    vanishing = with_residual(np.zeros((p, p + 1)), solution.params)
    if structure.cleared or exact.single:
        vanishing[basis, :p] = exact.null @ lift[exact.free]
        vanishing[:p, -1] += vanishing[:p, :p] @ solution.params
    leaves = []
    for leaf in table.root.leaves():
        data, factor = np.array(leaf.data), leaf.factor
        columns = table.columns
        if structure.design.single:
            data[:, columns] = data[:, columns[basis]] @ lift
        if factor.singular:
            at = np.append(columns, [ONES, ENDOG])
            if factor.order == 1 and structure.cleared:
                fixed = np.ix_(factor.exact, at)
                data[fixed] *= ~blank_entries(solution.reduced, data[fixed])
            own = data[:, at]
            mapped = factor.transform(own)
            left = mapped @ vanishing * factor.exact[:, None]
            # Whole numbers must stay whole.
            noise = column_norms(factor.exact_rows.noise(own, mapped)) @ np.abs(vanishing)
            left[:, :-1] *= (column_norms(left) > noise)[:-1]
            data[:, at] -= factor.exact_rows.correction(left)
        leaves.append(Leaf.of(leaf.ids, data, factor))
    return replace(table, root=grow(None, leaves))


def columns_of(sample: Sample, params: Selection) -> list[int]:
    """Return the columns that `params` gives by name, term, position, slice or mask."""
    terms = {} if sample.design is None else sample.design.terms
    if isinstance(params, slice):
        params = pd.Series(sample.names, sample.names)[params]
    wanted = as_list(params)
    marked = marked_columns(params if isinstance(params, pd.Series) else wanted, sample.names)
    if marked is None:
        marked = [j for w in wanted for j in terms.get(w) or column_positions(w, sample.names)]
    columns = sorted(set(marked))
    if not columns:
        raise ValueError("params is empty. Name at least one coefficient, or leave it out.")
    return columns


def per_row(sample: Sample, values: Variable, name: str) -> pd.Series:
    """Match the argument "time" or "groups" to the rows, each of which must have a value."""
    if isinstance(values, (str, pd.Series)):
        found = pd.Series(sample.align(values, name))
    else:
        # As an array, categories would lose their order and NaN would become text.
        given: pd.Series = pd.Series(native(from_polars(values)))
        found = given.iloc[sample.align(np.arange(len(values)), name)]
    if found.hasnans:
        where = sample.name_rows(np.flatnonzero(found.isna()))
        raise ValueError(f"{name} is missing at {where}. Give every row a {name.rstrip('s')}.")
    return found


class Units(NamedTuple):
    """What is deleted or added at a time: single rows, or groups."""

    #: The unit of each row, from 0.
    codes: Ints
    labels: pd.Index
    grouped: bool

    def __str__(self) -> str:
        count = len(self.labels)
        return f"{count:,} {'group' if self.grouped else 'row'}{'s' * (count != 1)}"

    @classmethod
    def of(cls, sample: Sample, groups: Variable) -> "Units":
        """Read `groups`. They come in order of appearance, or of ordered categories."""
        n = sample.table.n
        if groups is None:
            labels = sample.row_index.labels
            return cls(np.arange(n), pd.RangeIndex(n) if labels is None else labels, False)
        if isinstance(groups, (pd.MultiIndex, Iterator)):
            groups = list(groups)
        if not isinstance(groups, str) and not pd.api.types.is_list_like(groups, allow_sets=False):
            raise TypeError(f"groups is {groups!r}. Give a column's name, or a label for each row.")
        if getattr(groups, "ndim", 1) != 1:
            raise ValueError(f"groups has shape {groups.shape}. Give one label for each row.")
        values = per_row(sample, groups, "groups")
        codes, labels = pd.factorize(values, sort=bool(getattr(values.dtype, "ordered", False)))
        warn_of_spellings(pd.Index(labels), repr(groups) if isinstance(groups, str) else "groups")
        return cls(codes.astype(np.intp), pd.Index(labels, name=values.name), True)

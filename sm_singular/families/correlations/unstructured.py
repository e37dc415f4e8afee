"""`Unstructured`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeVar

import numpy as np
import pandas as pd

from ...aliases import Values, Variable
from ...core.reduced import CANCELLED, FIXED
from ...covariance.dense.blockwise import Blockwise
from ...covariance.dense.pairwise import Grouping, Pairwise
from ...covariance.form import Form
from ...data.levels import labels_of, level_codes, levels_for, present_levels
from ...data.numbers import as_floats, epsilon_of
from ...data.row_variables import RowVariables
from ...data.rows import Rows
from ...errors import InvalidCovarianceError
from ...immutable import changed
from ...limits import check_entries
from ...linalg.arrays import Floats
from ...messages import listing
from ...tolerances import EPS32
from ..accident import Accident
from ..arguments import GivenVariable, parameter, required, variables_of
from ..base import Family, Pilot
from ..binding import naming_faults, square_axes
from ..ranges import Coordinate, CovarianceMatrix
from ..space import CommonBlock, Space

U = TypeVar("U", bound="Unstructured")

# A standard deviation that falls by this logarithm from its start is on its way to zero.
_COLLAPSE = 8.0

_TOO_FEW = (
    "There are too few groups to estimate the block of Unstructured: {groups:,}, of which "
    "{complete:,} have all {levels} levels. The estimate turns singular, which with so few "
    "would invent exact relations. Add groups, fit fewer regressors, or use a V with fewer "
    "parameters, such as Exchangeable or ARMA."
)


@dataclass(eq=False, repr=False, kw_only=True)
class Unstructured(Family[Grouping]):
    """Any covariance between the levels of a variable, the same in all groups.

    This is the way to estimate a shared block in long data; `SingularSUR` takes wide data.

    Parameters
    ----------
    by : str or array_like
        The level of each row, such as its visit or its equation. A group has each level at
        most once, and may lack some.
    groups : str, list of str or array_like
        The group of each row, or the columns or index levels that hold it.
    block : array_like or DataFrame, optional
        The covariance of the levels, of any rank. A DataFrame meets them by label, and may
        hold more. An array meets them in sorted order, or in that of a categorical type.
        By default it is estimated.

    Examples
    --------
    >>> from sm_singular import Unstructured
    >>> Unstructured("visit", "patient", [[1.0, 0.5], [0.5, 2.0]])
    Unstructured(by='visit', groups='patient', block=...)
    """

    kind = "unstructured"
    by = GivenVariable()
    groups = GivenVariable()
    block: Floats | pd.DataFrame | None = parameter()
    #: Those that the rows of the block stand for.
    _levels: pd.Index | None = None

    def __init__(self, by: Variable, groups: Variable, block: Values = None) -> None:
        self.block = None if block is None else _checked(block)
        given = variables_of(by=required(by, "by"), groups=required(groups, "groups"))
        super().__init__(_sources=given)

    def learn(self, variables: RowVariables, rows: Rows) -> "Unstructured":
        if self._levels is not None:
            return self
        levels = levels_for(self.block, "block", self._sources["by"][0], variables, rows)
        return changed(self, _levels=levels)

    def arrange(self, variables: RowVariables) -> Grouping:
        levels = self._levels
        assert levels is not None
        grouping = Grouping(variables.codes("groups"), level_codes(levels, variables, "block"))
        keys = pd.Index(grouping.groups * len(levels) + grouping.sites)
        if not keys.is_unique:
            at = np.flatnonzero(keys == keys[keys.duplicated().argmax()])
            raise InvalidCovarianceError(
                f"Group {variables.label('groups', at[0])} has the level "
                f"{variables.label('by', at[0])} of by more than once, at {variables.name(at)}. "
                "Unstructured takes one row for each level in a group: correct by or groups."
            )
        return grouping

    def form(self, arranged: Grouping) -> Form:
        block = np.asarray(self.block)
        entries = block.astype(np.float64)
        return Pairwise(arranged, lambda i, j: entries[i, j], None, epsilon_of(block))

    def adapted(self, variables: RowVariables) -> "Unstructured":
        if self._levels is None or not self.is_estimated:
            return self
        kept = present_levels(self._levels, variables, "block")
        block = None if self.block is None else np.asarray(self.block)[np.ix_(kept, kept)]
        return changed(self, block=block, _levels=self._levels[kept])

    def provisional(self, variables: RowVariables) -> "Unstructured":
        assert self._levels is not None
        order = len(self._levels)
        # At any rank, each entry of the block has a derivative in a parameter for each level.
        what = f"Unstructured has a block of {order:,} levels to estimate"
        check_entries(order**3 // 2, what, "Use fewer levels, or ARMA or Spatial for times")
        return changed(self, block=np.eye(order))

    def parameters(self: U, arranged: Grouping, pilot: Pilot) -> Space[U]:
        assert self._levels is not None
        levels, sizes = self._levels.tolist(), np.bincount(arranged.groups)
        complete = np.count_nonzero(sizes == len(levels))
        refusal = _TOO_FEW.format(groups=len(sizes), complete=complete, levels=len(levels))

        def under(block: Floats) -> U:
            return changed(self, block=block)

        root = pilot.block_root(arranged, "The block of Unstructured", refusal, under)
        # So many groups meet no relation by accident, and the start may have been poor.
        are_many = complete >= len(levels) + pilot.n_coefficients
        space = self.space_from(arranged, root, levels, "" if are_many else refusal)
        return replace(space, support=under(root @ root.T) if root.shape[1] < len(levels) else None)

    def space_from(
        self: U, arranged: Grouping, root: Floats, levels: Sequence[object], refusal: str = ""
    ) -> Space[U]:
        """Return the space of the blocks that have the null space of ``root @ root.T``."""
        reach = _COLLAPSE if refusal else 3 * _COLLAPSE
        deviation = Coordinate("block", -reach, reach, refusal=refusal)
        names = [f"var({level})" for level in levels]
        names += [f"cov({first}, {second})" for first, second in combinations(levels, 2)]
        block = CovarianceMatrix(names, root, [deviation] * (root.shape[1] - 1))
        return self._space(arranged, block)

    def _space(self: U, arranged: Grouping, block: CovarianceMatrix) -> Space[U]:
        def recentred(point: Floats) -> Space[U] | None:
            other = block.recentred(point)
            return None if other is None else self._space(arranged, other)

        structure = CommonBlock(arranged, block)
        return replace(self.space(block=block), structure=structure, recentred=recentred)

    def accidents(self) -> list[Accident]:
        if not self.is_estimated:
            return []
        cause = "the block of Unstructured is estimated as singular"
        cure = (
            "If each group also has a fixed effect, as from absorb=, the data show only the "
            "covariance of contrasts between levels: leave those effects out, or use a V with "
            "fewer parameters. If the singular block is meant, give it as block."
        )
        kinds = (CANCELLED, FIXED)
        return [Accident(cause, cure, kind, may_recur=True) for kind in kinds]


def _checked(block: Values) -> Floats | pd.DataFrame:
    """Return a copy of a block, in the precision that it came in and with any labels."""
    array, labels = as_floats(block, "block", InvalidCovarianceError), None
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InvalidCovarianceError(
            f"block has shape {array.shape}. Give a square matrix, with a row for each level of by."
        )
    if isinstance(block, pd.DataFrame):
        labels, columns = square_axes(block, "block")
        labels = labels_of(labels, "block")
        array = array if columns is None else array[:, columns]
    names = pd.RangeIndex(len(array)) if labels is None else labels
    with naming_faults("block", lambda at: f"its rows {listing(names[at])}"):
        Blockwise.of_dense(array, epsilon_of(block)).check()
    array = array.astype(np.float32 if epsilon_of(block) == EPS32 else np.float64)
    return array if labels is None else pd.DataFrame(array, labels, labels)

"""A sample seen as groups by slots of one shared block."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ...core.solution import Solution
from ...covariance.dense.blockwise import Blockwise
from ...covariance.form import Form
from ...data.row_variables import DESCRIBED, ORIGIN
from ...errors import InvalidCovarianceError
from ...linalg.arrays import Floats, generic_weights
from ...linalg.echelon import echelon
from ...linalg.triangles import column_norms, positive
from ...sample.new_covariance import check_whole
from ...sample.row_index import GROUP, PLACE
from ...sample.sample import Sample
from ...store.table import Table
from ...tolerances import EPS, FUNCTION_NOISE
from ..relations import ResponseSum, find_sums, term_sizes
from .block_estimate import Residuals

_NEEDS = "iterative_fit estimates one block that all groups share"


class Groups:
    """The rows of a sample whose V is one shared block, the `start`."""

    def __init__(self, sample: Sample) -> None:
        family = sample.shared_block
        if family is None:
            raise InvalidCovarianceError(
                f"{_NEEDS}, and this model's V is not of that form. Give it a start such as "
                "V=BlockDiagonal(np.eye(rows in a group), groups=...)."
            )
        self._sample = sample
        self._family = family
        self.start = family.block
        if np.isinf(self.start).any():
            raise InvalidCovarianceError(
                f"{_NEEDS}, and this one has an infinite variance. Leave those rows out."
            )
        self._slots = np.asarray(sample.row_index.tag(PLACE))
        own = np.flatnonzero(sample.row_index.tag(ORIGIN) != DESCRIBED)
        if len(own):
            raise InvalidCovarianceError(
                f"{_NEEDS}, but {sample.name_rows(own)} came with a V of their own. Drop them, or "
                "add them without V."
            )
        self._codes = pd.factorize(sample.row_index.tag(GROUP))[0]
        #: Groups by slots: which rows are there.
        self.present = np.zeros((self._codes.max() + 1, len(self.start)), bool)
        self.present[self._codes, self._slots] = True
        self.complete = np.asarray(self.present.all(axis=1))
        self.exog, self.endog = sample.table.exog(), sample.table.endog()
        try:
            check_whole(self._form(self.start), sample.table, sample, "V")
        except InvalidCovarianceError:
            raise InvalidCovarianceError(
                f"{_NEEDS}, but V_cross has tied rows of different groups. Add them without it."
            ) from None

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Arrange what has an entry for each row as groups by slots, with zeros if absent."""
        table = np.zeros((*self.present.shape, *values.shape[1:]), values.dtype)
        table[self._codes, self._slots] = values
        return table

    def _form(self, block: Floats, eps: float = EPS) -> Form:
        return self._family.with_block(block, eps).form(self._codes * len(block) + self._slots)

    def table(self, block: Floats, eps: float, tol: float | None = None) -> Table:
        """Return the rows under another block, whose precision is `eps`."""
        return Table.of(self.exog, self.endog, self._form(block, eps), tol)

    def sample(self, block: Floats, eps: float) -> Sample:
        """Return the sample under another block, which is also the rule for new groups."""
        table = self.table(block, eps, self._sample.settings.tol)
        return self._sample.under(self._family.with_block(block), table)

    def residuals(self, table: Table, solution: Solution, eps: float = EPS) -> Residuals:
        """Return the residuals of y, once moved on to the exact relations of `table`."""
        params = solution.params
        values = self.endog - self.exog @ params - table.correction(params)
        sizes = term_sizes(self.endog, self.exog, params, eps)
        return Residuals(self.spread(values), self.spread(sizes), self.present, self.complete)

    def sums(self) -> list[ResponseSum]:
        """Return the sets of responses that add up in the complete groups."""
        endog, exog = (self.spread(each)[self.complete] for each in (self.endog, self.exog))
        return find_sums(endog, exog, self._sample.settings.tol)

    def start_rank(self) -> int:
        """Return the rank of the starting block, as the model judged it."""
        order, accuracy = len(self.start), self._sample.table.accuracy
        form = Blockwise.of_dense(self.start, accuracy.eps)
        ones = np.ones((order, 1))
        return Table.of(ones, ones[:, 0], form, accuracy.tol, accuracy.rounding).reduced.rank_V

    def absorbed(self, solution: Solution) -> int:
        """Count the complete groups that the coefficients can fit in a sum over the slots."""
        exog = self.spread(self.exog)[self.complete]
        structure = solution.structure
        exog, free = exog[:, :, structure.basis] / structure.units, structure.exact.null
        free = free * structure.units[:, None]
        weights = generic_weights(len(self.start))
        weights /= positive(np.abs(exog).max(axis=(0, 2), initial=0.0))
        noise = FUNCTION_NOISE * column_norms(weights @ np.abs(exog) @ np.abs(free))
        return echelon([weights @ exog @ free], noise[None]).rank if len(exog) else 0


def slot_labels(sample: Sample) -> list[Hashable] | None:
    """Return what the index, or a column of text, calls the slots in every group."""
    family = sample.shared_block
    if family is None or sample.stored is None or not sample.labelled:
        return None
    row_index, order = sample.row_index, family.group_size
    slots = np.asarray(row_index.tag(PLACE))
    used = np.flatnonzero(row_index.tag(ORIGIN) == DESCRIBED)
    found, first = np.unique(slots[used], return_index=True)
    if len(found) < order:
        return None
    candidates = [row_index.labels.get_level_values(i) for i in range(row_index.labels.nlevels)]
    if row_index.frame is not None:
        candidates += [pd.Index(c) for _, c in row_index.frame.items() if c.dtype.kind in "OSU"]
    for values in candidates:
        names = values[used[first]]
        plain = all(isinstance(name, (str, int, np.integer)) for name in names)
        if plain and names.is_unique and names[slots[used]].equals(values[used]):
            return list(names.tolist())
    return None

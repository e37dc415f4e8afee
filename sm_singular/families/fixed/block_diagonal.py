"""`BlockDiagonal`, and how its blocks meet the rows."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np
import pandas as pd

from ...aliases import Values, Variable
from ...covariance.dense.batch import DENSE_COPIES, USE_STRUCTURE, check_total
from ...covariance.dense.blockwise import Blockwise
from ...covariance.form import Form
from ...data.labels import is_default
from ...data.numbers import as_floats, epsilon_of, is_sparse
from ...data.rows import MismatchError, Rows
from ...display import Overview
from ...errors import InvalidCovarianceError
from ...limits import check_order
from ...linalg.arrays import Floats, Ints
from ...messages import listing
from ..arguments import variables_of
from ..correlations.shared_block import SharedBlock, group_labels, require_sizes
from ..specification import Specification


class BlockDiagonal(Specification):
    """A covariance in which only rows of the same group are correlated.

    Parameters
    ----------
    blocks : array_like, list or dict
        One square matrix that all groups share; a list or 3-D array with a matrix for
        each group; or a dict from a group's label to its matrix.
    groups : array_like or str, optional
        The group of each row, or the name of the column that holds it. A group's rows
        need not be adjacent, and meet its block in their order. Without `groups`, the
        blocks take consecutive rows.

    Notes
    -----
    A list meets groups numbered 0, 1, 2, ... by number. It meets other groups in order
    of first appearance, provided that this is also their sorted order. Where the two
    differ, the meaning is unclear, and a dict is required.

    Blocks that are DataFrames with their own rows' labels meet those rows by label.

    Examples
    --------
    >>> from sm_singular import BlockDiagonal
    >>> BlockDiagonal([[1, -1], [-1, 1]], groups="year")
    BlockDiagonal(blocks=one shared of order 2, groups='year')
    """

    def __init__(self, blocks: Values, groups: Variable = None) -> None:
        if isinstance(blocks, (Iterator, ValuesView)):
            blocks = list(blocks)
        elif isinstance(blocks, pd.Series) and blocks.index.is_unique:
            blocks = blocks.to_dict()
        self.blocks, self.groups = blocks, groups
        self._keys = pd.Index(list(blocks)) if isinstance(blocks, Mapping) else None
        items = blocks if self._keys is None else list(blocks.values())
        self._shared: SharedBlock | None = None
        self._matrices: Any
        self._labels = _labels_of([items] if isinstance(items, pd.DataFrame) else items)
        if isinstance(items, (list, tuple)) and not (self._keys is None and _is_matrix(items)):
            names = range(len(items)) if self._keys is None else self._keys
            # Sparse blocks are small until they are converted.
            check_total(np.array([m.shape[0] for m in items if is_sparse(m)], np.intp))
            self._eps = max(map(epsilon_of, items), default=epsilon_of(None))
            self._matrices = [
                _square(m, f"Block {k!r} of V") for k, m in zip(names, items, strict=True)
            ]
            self._orders = np.array([len(matrix) for matrix in self._matrices], np.intp)
            return
        self._eps = epsilon_of(items)
        array = _converted(items, "BlockDiagonal's blocks")
        if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2] or not array.size:
            raise InvalidCovarianceError(
                f"BlockDiagonal's blocks have shape {array.shape}. Give one square matrix, or a "
                "list, a 3-D array or a dict of square matrices."
            )
        if array.ndim == 3:
            self._matrices, self._orders = array, np.full(len(array), array.shape[-1])
            return
        column, values = (groups, None) if isinstance(groups, str) else (None, groups)
        self._shared = SharedBlock(
            _sources=variables_of(groups=column),
            block=array,
            _eps=self._eps,
            _labels=self._labels,
            _groups=values,
        )

    def _overview(self) -> Overview:
        if self._shared is not None:
            shown = self._shared._overview()
            is_frame = isinstance(self.blocks, pd.DataFrame)
            return shown._replace(table=self.blocks) if is_frame else shown
        groups = self.groups
        named = repr(groups) if groups is None or isinstance(groups, str) else "..."
        return Overview("BlockDiagonal", {"blocks": len(self._orders), "groups": named})

    def of_model(self) -> Specification:
        return self._shared or self

    def column_names(self) -> list[str]:
        return [self.groups] if isinstance(self.groups, str) else []

    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        """Return the covariance of the largest set of rows that fits, and the kept ones in it."""
        if self._shared is not None:
            return self._shared.bind(rows)
        problems = []
        for stage, at in rows.stages():
            view = Rows(rows.given, rows.labels, rows.frame, rows.chosen, stage)
            try:
                groups = None if self.groups is None else group_labels(self.groups, view)
                found = self._by_label(view, groups)
                if found is not None:
                    return self._on(view.n, None), found if at is None else found[at]
                return self._on(view.n, groups), at
            except MismatchError as problem:
                problems.append(problem)
        raise problems[0]

    def _by_label(self, view: Rows, groups: Variable) -> Ints | None:
        """Return where each row stands in the blocks, if each has the labels of one group's."""
        own, labels = self._labels, None if self._labels is None else view.kept_labels
        if own is None or labels is None or own.nlevels != labels.nlevels:
            return None
        found = own.get_indexer(labels)
        if not np.array_equal(np.sort(found), np.arange(self._orders.sum())):
            return None
        owners = np.repeat(np.arange(len(self._orders)), self._orders)[found]
        agree = groups is None or np.array_equal(pd.factorize(owners)[0], pd.factorize(groups)[0])
        return found if agree else None

    def _on(self, size: int, groups: Variable) -> Form:
        if groups is not None:
            codes, names = pd.factorize(groups)
            which = self._blocks_for(pd.Index(names))
            require_sizes(pd.Index(names), np.bincount(codes), self._orders[which])
        elif size == self._orders.sum():
            which = np.arange(len(self._orders))
            codes = np.repeat(which, self._orders)
        else:
            raise MismatchError(
                f"V has the wrong size: its blocks cover {self._orders.sum():,}, and the data have "
                f"{size:,} rows. Make the blocks cover the rows exactly."
            )
        return Blockwise.of_groups(codes, self._matrices, which, self._eps)

    def _blocks_for(self, names: pd.Index) -> Ints:
        if self._keys is not None:
            which = self._keys.get_indexer(names)
            if (which < 0).any():
                raise MismatchError(
                    f"V has no block for group {listing(names[which < 0])}; it has "
                    f"{listing(self._keys)}. Add the missing keys to the dict."
                )
            return which
        if len(names) != len(self._orders):
            raise MismatchError(
                f"V has the wrong size: it has {len(self._orders):,} blocks for {len(names):,} "
                "groups. Give one block for each group."
            )
        if names.dtype.kind in "iu" and (names.min(), names.max()) == (0, len(names) - 1):
            return np.asarray(names, np.intp)
        if not names.is_monotonic_increasing:
            raise InvalidCovarianceError(
                f"The groups of V first appear as {listing(names)}, which is not "
                "their sorted order, so it is unclear which block of the list each one has. "
                "Pass a dict from group to block."
            )
        return np.arange(len(names))


def _labels_of(blocks: Values) -> Any:
    """Return the labels of all the blocks in turn, if they are frames and none is repeated."""
    listed = isinstance(blocks, (list, tuple)) and len(blocks) > 0
    if not (listed and all(isinstance(block, pd.DataFrame) for block in blocks)):
        return None
    labels = blocks[0].index.append([block.index for block in blocks[1:]])
    return labels if labels.is_unique and not (len(blocks) == 1 and is_default(labels)) else None


def _is_matrix(items: Values) -> bool:
    return len(items) > 0 and all(np.ndim(row) == 1 for row in items)


def _converted(blocks: Values, name: str) -> Floats:
    shape = getattr(blocks, "shape", ())
    if len(shape) > 1:
        check_order(min(shape[-2:]), "A block of V", USE_STRUCTURE, DENSE_COPIES)
    return as_floats(blocks, name, InvalidCovarianceError)


def _square(matrix: Values, name: str) -> Floats:
    array = np.atleast_2d(_converted(matrix, name))
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InvalidCovarianceError(f"{name} has shape {array.shape}. Make it a square matrix.")
    return array

"""The partitions of a Dask frame, reduced where they lie and merged in a tree."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..aliases import Data
from ..data.rows import Rows
from ..limits import options
from .parts import Part, Plan, merge_parts, reduce_chunk
from .places import naming_chunk

# Parts that one task merges: they are small, so a task's overhead is most of its cost.
_FAN = 8


def is_dask_frame(data: object) -> bool:
    """Say whether `data` is a Dask DataFrame, without importing Dask."""
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


@dataclass(frozen=True, eq=False)
class Partitions:
    """A Dask DataFrame, computed by whichever scheduler is active."""

    frame: Data
    noun: str = "partition"

    def read(self, plan: Plan) -> Part:
        """Reduce all the partitions, and fetch only the merged part."""
        from dask.delayed import delayed

        frame = self._needed(plan)
        partitions = frame.to_delayed()
        try:
            starts: list[int] | np.ndarray = [0] * len(partitions)
            if plan.shared is not None and plan.shared.column is None:
                # Consecutive blocks depend on how many rows come before.
                starts = np.cumsum([0, *_lengths(partitions)])
            shared = delayed(_Shared(plan), traverse=False)
            parts = [
                delayed(_reduce)(shared, partition, number, int(starts[number]))
                for number, partition in enumerate(partitions)
            ]
            while len(parts) > 1:
                groups = (parts[i : i + _FAN] for i in range(0, len(parts), _FAN))
                parts = [delayed(_merge)(shared, *group) for group in groups]
            part: Part = parts[0].compute()
        except (ArithmeticError, LookupError, OSError, TypeError, ValueError) as error:
            if not hasattr(error, "chunk"):
                self._name_unreadable(partitions)
            raise
        return part

    def _needed(self, plan: Plan) -> Data:
        """Return the columns that the fit uses, so that Dask need not read the others."""
        # A misspelt name is refused here, where the right one can still be suggested.
        index = pd.Index([], name=self.frame.index.name)
        blank = pd.DataFrame(index=index, columns=self.frame.columns)
        plan.parsed.check_names(blank)
        used = {name for names in plan.parsed.variables(blank).values() for name in names}
        title = "groups" if plan.shared else plan.rule.name
        for argument, columns in ((title, plan.rule.column_names()), ("absorb", plan.absorb or ())):
            for column in columns:
                Rows.of(blank).column(column, argument)
                used.add(column)
        return self.frame[[name for name in blank.columns if name in used]]

    def _name_unreadable(self, partitions: list[Data]) -> None:
        """Find by bisection a partition that Dask cannot make, since its error does not say."""
        low, high = 0, len(partitions)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                _lengths(partitions[low:middle])
                low = middle
            except Exception:
                high = middle
        with naming_chunk(self.noun, low):
            _lengths(partitions[low:high])


class _Shared:
    """What all tasks need, in a class that Dask does not search for collections."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._limits = plan, (options.max_dense_order, options.max_memory)

    def plan(self) -> Plan:
        # A worker process does not see limits that the user has changed.
        options.max_dense_order, options.max_memory = self._limits
        return self._plan


def _lengths(partitions: list[Data]) -> list[int]:
    import dask

    return list(dask.compute(*map(dask.delayed(len), partitions)))


def _reduce(shared: _Shared, partition: Data, number: int, start: int) -> Part:
    return reduce_chunk(partition, shared.plan(), number, start)


def _merge(shared: _Shared, *parts: Part) -> Part:
    try:
        return merge_parts(shared.plan(), *parts)
    except Exception as error:
        # No one partition is at fault, so none need be searched for.
        vars(error)["chunk"] = None
        raise

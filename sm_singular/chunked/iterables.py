"""Chunks that come from an iterable, reduced one after another."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, replace

import pandas as pd

from ..aliases import Data
from ..messages import listing, progress_bar
from .design.learning import DesignSummary
from .design.schema import Schema
from .parts import Part, Plan, merge_parts, reduce_chunk
from .places import naming_chunk

_END = object()
_READ_TWICE = (
    "pass a list or a function that opens the chunks anew, such as lambda: pd.read_csv(...)"
)


@dataclass(frozen=True)
class Chunks:
    """An iterable of frames, or a function that returns one."""

    chunks: Iterable[Data] | Callable[[], Iterable[Data]]
    progress: bool = False
    noun: str = "chunk"

    def read(self, plan: Plan) -> Part:
        """Reduce all the chunks, holding one at a time."""
        chunks = self._opened()
        once = chunks is self.chunks and isinstance(chunks, Iterator)
        iterator = iter(chunks)
        # The two parts that meet are of like size, so that rounding errors grow with the
        # logarithm of the number of chunks, and so does the stack.
        stack: list[Part] = []
        schema, start = Schema(), 0
        total = len(chunks) if isinstance(chunks, Sized) else None
        with progress_bar(self.progress, total, "chunk") as bar:
            for number in itertools.count():
                with naming_chunk(self.noun, number):
                    chunk = next(iterator, _END)
                if chunk is _END:
                    break
                parsed = replace(plan.parsed, schema=plan.parsed.schema.merged(schema))
                stack.append(reduce_chunk(chunk, replace(plan, parsed=parsed), number, start))
                del chunk
                schema, start = schema.merged(stack[-1].summary.schema), start + stack[-1].given
                if once:
                    _require_one_pass(replace(stack[-1].summary, schema=schema), number)
                while number % 2:
                    stack[-2:], number = [merge_parts(plan, *stack[-2:])], number // 2
                if bar is not None:
                    bar.set_postfix_str(f"{start:,} rows", refresh=False)
                    bar.update()
        return merge_parts(plan, *stack)

    def _opened(self) -> Iterable[Data]:
        chunks = self.chunks
        if callable(chunks) and not isinstance(chunks, Iterable):
            chunks = chunks()
        if isinstance(chunks, pd.DataFrame):
            return [chunks]
        if isinstance(chunks, str | bytes | Mapping) or not isinstance(chunks, Iterable):
            raise TypeError(
                f"chunks is a {type(chunks).__name__}. Give an iterable of DataFrames, such as "
                "pd.read_csv(path, chunksize=100_000), or a function that returns one."
            )
        return chunks


def _require_one_pass(summary: DesignSummary, number: int) -> None:
    """Refuse, as soon as it shows, whatever would take a second reading."""
    if summary.unlearned:
        raise ValueError(
            f"{listing(call for _, call in summary.unlearned)} must learn from all the rows before "
            "any can be encoded, so the data must be read twice, and these chunks can be read "
            f"only once. Either {_READ_TWICE}; or write in what would be learned, as in "
            "I(x - 3.5) or bs(x, knots=[...], lower_bound=0, upper_bound=9)."
        )
    for name in summary.schema.misread:
        raise ValueError(
            f"In chunk {number} (counting from 0): {name!r} turns out to hold "
            f"{summary.schema.reading(name)}, and earlier chunks were fitted with another type for "
            f"it. Set its type with the dtype= of pd.read_csv, write C({name}) if it is a factor, "
            f"or {_READ_TWICE}."
        )

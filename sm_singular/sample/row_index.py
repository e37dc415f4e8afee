"""The order, the labels and the source data of a model's rows.

Each row has a serial number that never changes, and *tags*: its label, and the variables of
V's family. The rows are stored in pages, so that adding or dropping one copies a page at most.
"""

import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.doubtful.spellings import Spellings
from ..data.row_variables import ORIGIN, tag_of
from ..immutable import immutable
from ..linalg.arrays import Flags, Ints
from ..store.tree import among

# The tags that rows may carry. They are written into saved results.
LABEL = "label"
GROUP, PLACE = tag_of("groups"), tag_of("place")

# Any other tag may share the memory of the user's data.
_DERIVED = ORIGIN, PLACE

_PAGE = 16_384

# Up to this many values are looked up one by one; more are matched in one pass.
FEW_LABELS = 64

# pandas builds an index's hash table on first use, and not safely across threads.
_LOOKUP = threading.Lock()


@immutable
class Page:
    """Adjacent rows: serial numbers, tags, and their positions `at` in `frame`."""

    ids: Ints
    tags: Mapping[str, pd.Index]
    frame: pd.DataFrame | None
    at: Ints

    def take(self, which: Flags | slice) -> "Page":
        tags = {name: tag[which] for name, tag in self.tags.items()}
        return Page(self.ids[which], tags, self.frame, self.at[which])

    @cached_property
    def last_label(self) -> int:
        """The greatest label, where the labels are whole numbers."""
        return int(self.tags[LABEL].max())

    @cached_property
    def spellings(self) -> dict[str, Spellings]:
        """Those of each tag that has been asked for."""
        return {}


@immutable
class RowIndex:
    """The rows of a fit, in the user's order."""

    pages: tuple[Page, ...]

    @classmethod
    def of(cls, ids: Ints, tags: Mapping[str, pd.Index], frame: pd.DataFrame | None) -> "RowIndex":
        """Index rows for lookup by label and group. `frame` is kept, so it must be a copy."""
        own = {
            name: tag if name in _DERIVED or isinstance(tag, pd.RangeIndex) else tag.copy(deep=True)
            for name, tag in tags.items()
        }
        first = len(ids) and ids[-1] == len(ids) - 1
        whole = Page(ids, own, frame, ids if first else np.arange(len(ids)))
        if len(ids) <= _PAGE:
            return cls((whole,))
        pages = tuple(whole.take(slice(i, i + _PAGE)) for i in range(0, len(ids), _PAGE))
        # Hash the labels now, so that no later update has to scan them.
        for page in pages:
            for name in page.tags.keys() & {LABEL, GROUP}:
                page.tags[name].get_loc(page.tags[name][0])
        return cls(pages)

    def has(self, tag: str) -> bool:
        return tag in self.pages[0].tags

    def ids_at(self, positions: Ints) -> Ints:
        """Return the serial numbers of the rows at some positions."""
        if len(self.pages) == 1:
            return self.pages[0].ids[positions]
        ends = np.cumsum([len(page.ids) for page in self.pages])
        on = np.searchsorted(ends, positions, side="right")
        ids = np.empty(len(positions), np.intp)
        for i in np.unique(on):
            ids[on == i] = self.pages[i].ids[positions[on == i] - ends[i]]
        return ids

    def ids_of(self, tag: str, value: Hashable) -> Ints:
        """Return the serial numbers of the rows that ``loc[value]`` finds in a tag."""
        return np.hstack([page.ids[_location(page.tags[tag], value)] for page in self.pages])

    def matching(self, tag: str, values: pd.Index) -> tuple[Ints, Ints]:
        """Return the ascending serial numbers of the rows whose tag is among `values`.

        Also returns the place of each one's tag in `values`, which must not repeat.
        """
        if len(values) > FEW_LABELS:
            places = values.get_indexer(self.tag(tag))
            return self.ids[places >= 0], places[places >= 0]
        found = [self.ids_of(tag, value) for value in values]
        ids = np.concatenate([np.arange(0), *found])
        places = np.repeat(np.arange(len(found)), [len(each) for each in found])
        return np.sort(ids), places[np.argsort(ids)]

    def find(self, labels: pd.Index) -> Ints:
        """Return the serial number of the one row with each label, or -1."""
        ids = np.full(len(labels), -1)
        with _LOOKUP:
            for page in self.pages:
                at = page.tags[LABEL].get_indexer(labels)
                ids[at >= 0] = page.ids[at[at >= 0]]
        return ids

    def spellings(self, tag: str) -> Iterator[Spellings]:
        """Yield those of a tag. A page keeps its own, so that updates read the rows only once."""
        for page in self.pages:
            if tag not in page.spellings:
                page.spellings[tag] = Spellings.of(page.tags[tag])
            yield page.spellings[tag]

    def only(self, ids: Ints) -> "RowIndex":
        """Return the row index of the rows with these ascending serial numbers."""
        marked = ((page, among(page.ids, ids)) for page in self.pages if _overlaps(page, ids))
        return RowIndex(tuple(page.take(mask) for page, mask in marked if mask.any()))

    def without(self, ids: Ints) -> "RowIndex":
        """Return the row index less the rows with these ascending serial numbers."""
        pages = (p.take(~among(p.ids, ids)) if _overlaps(p, ids) else p for p in self.pages)
        return RowIndex(tuple(page for page in pages if len(page.ids)))

    def extended(self, other: "RowIndex") -> "RowIndex":
        """Return the row index with more rows at the end."""
        pages = [*self.pages, *other.pages]
        # Joining pages of like size copies each row a logarithmic number of times.
        while len(pages) > 1 and len(pages[-2].ids) <= min(len(pages[-1].ids), _PAGE // 2):
            pair = RowIndex(tuple(pages[-2:]))
            tags = {name: pair.tag(name) for name in pages[-1].tags}
            pages[-2:] = [Page(pair.ids, tags, pair.frame, np.arange(len(pair.ids)))]
        return RowIndex(tuple(pages))

    def renumbered(self) -> "RowIndex":
        """Return the row index with the labels 0, 1, 2, ..."""
        pages, start = [], 0
        for page in self.pages:
            labels = pd.RangeIndex(start, start := start + len(page.ids))
            pages.append(replace(page, tags={**page.tags, LABEL: labels}))
        return RowIndex(tuple(pages))

    def tag(self, name: str) -> pd.Index:
        """Return one tag of all the rows."""
        first, *rest = (page.tags[name] for page in self.pages)
        return first.append(rest) if rest else first

    def tags(self) -> dict[str, pd.Index]:
        """Return every tag of all the rows."""
        return {name: self.tag(name) for name in self.pages[0].tags}

    @cached_property
    def ids(self) -> Ints:
        """The serial numbers of all the rows."""
        return np.concatenate([page.ids for page in self.pages])

    @cached_property
    def labels(self) -> Any:
        """The row labels, or None for unlabelled data."""
        return self.tag(LABEL) if self.has(LABEL) else None

    @cached_property
    def frame(self) -> Any:
        """The data of a formula model, or None. They must not be written to."""
        runs: list[tuple[pd.DataFrame, list[Ints]]] = []
        for page in self.pages:
            if page.frame is None:
                return None
            if not runs or runs[-1][0] is not page.frame:
                runs.append((page.frame, []))
            runs[-1][1].append(page.at)
        parts = [f if sum(map(len, at)) == len(f) else f.take(np.concatenate(at)) for f, at in runs]
        frame = join_frames(parts) if len(parts) > 1 else parts[0].copy(deep=False)
        frame.index = self.labels
        return frame

    def with_frame(self, frame: pd.DataFrame) -> "RowIndex":
        """Return the row index whose data are `frame`, row for row."""
        pages, start = [], 0
        for page in self.pages:
            at = np.arange(start, start := start + len(page.ids))
            pages.append(replace(page, frame=frame, at=at))
        return RowIndex(tuple(pages))


def join_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames by position, keeping a categorical column's order of levels."""
    types = frames[0].dtypes
    if all(frame.dtypes.equals(types) for frame in frames[1:]):
        return pd.concat(frames, ignore_index=True)
    columns = frames[0].columns.append([f.columns for f in frames[1:]]).unique()
    # An empty column must not decide the type, as pandas 2 warns that it will.
    frames = [frame.dropna(axis=1, how="all") for frame in frames]
    whole = pd.concat(frames, ignore_index=True).reindex(columns=columns)
    for name, kind in types.items():
        if isinstance(kind, pd.CategoricalDtype) and whole[name].dtype != kind:
            values = whole[name].astype(object)
            new = values[~values.isin(kind.categories)].dropna().unique()
            whole[name] = pd.Categorical(values, [*kind.categories, *new], kind.ordered)
    return whole


def has_label(labels: pd.Index | None, label: Hashable) -> bool:
    """Say whether ``loc[label]`` finds any of `labels`."""
    return labels is not None and np.arange(len(labels))[_location(labels, label)].size > 0


def _location(labels: pd.Index, label: Hashable) -> int | slice | Flags | Ints:
    with _LOOKUP:
        try:
            return labels.get_loc(label)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            return slice(0)


def _overlaps(page: Page, ids: Ints) -> bool:
    return bool(page.ids[0] <= ids[-1] and ids[0] <= page.ids[-1])

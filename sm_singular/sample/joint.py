"""New rows of a model whose V is described, together with the old rows of their groups."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..covariance.form import Form
from ..data.plain import index_from
from ..data.row_variables import APART, DESCRIBED, ORIGIN, UNKNOWN, RowVariables, among
from ..data.rows import MismatchError, Rows
from ..errors import InvalidCovarianceError, RowsUnavailableError, UnknownLabelError
from ..families.base import AnyFamily
from ..families.binding import Covariance
from ..linalg.arrays import Ints
from .row_index import GROUP, LABEL
from .sample import Sample

_NO_ROWS = RowVariables(0, {}, str)


class Joint(NamedTuple):
    """The model's family, and the rows that it is to describe.

    `ids` are the ascending serial numbers of the `old` rows.
    """

    family: AnyFamily
    ids: Ints
    old: RowVariables
    new: RowVariables

    def form(self) -> Form:
        """Return the covariance of the old rows and then the new."""
        return self.family.covariance(self.old.followed_by(self.new))


def described_variables(sample: Sample, rows: Rows, given: Covariance) -> RowVariables | None:
    """Return the variables of new rows, if the model's family is to give their covariance.

    It is, unless they come with another V than that family with their own variables.
    """
    model, own = sample.family, given.family
    if model is None or not (given.value is None or (own is not None and own.agrees_with(model))):
        return None
    try:
        return (model if own is None else model.with_columns_of(own.resolve(rows))).read(rows)
    except MismatchError:
        # It may cover the old rows too, and is then read as any enlarged V is.
        return None


def joint_rows(sample: Sample, new: RowVariables, rows: Rows) -> Joint:
    """Find the old rows with which the model's family may correlate the `new` ones."""
    model, ids = sample.family, np.arange(0)
    assert model is not None
    if sample.stored is None:
        new = _of_new_groups(sample, new) if model.correlates else new
    elif model.correlates:
        new = new.like(_last(sample))
        _require_described(sample, sample.row_index.ids_of(ORIGIN, UNKNOWN))
        ids = _of_groups(sample, new)
    elif model.group_size and model.group_sources:
        ids = _of_groups(sample, new)
    if not len(ids):
        return Joint(model, ids, _NO_ROWS, model.place_new(_NO_ROWS, new, rows))
    origins = sample.row_index.only(ids).tag(ORIGIN)
    _require_described(sample, ids[origins == APART])
    # Rows of unknown groups have any values for them.
    ids = ids[origins == DESCRIBED]
    old = stored_variables(sample, ids) if len(ids) else _NO_ROWS
    return Joint(model, ids, old, model.place_new(old, new, rows))


def _require_described(sample: Sample, others: Ints) -> None:
    """Refuse new rows that may be correlated with old ones that the family did not describe."""
    if len(others):
        raise InvalidCovarianceError(
            f"The old {sample.name_rows(sample.table.positions(others))} came with a V or V_cross "
            f"of their own, so {sample.family!r} does not say how the new rows are correlated with "
            "them. Pass V and V_cross, or fit all the rows afresh."
        )


def last_rows(sample: Sample, rows: Rows, given: Covariance) -> Joint | None:
    """Return new rows with just the last old ones, if the model is one series that may end so."""
    model = sample.family
    count = None if model is None or sample.stored is None else model.memory()
    if model is None or count is None or sample.table.n <= count:
        return None
    new = described_variables(sample, rows, given)
    if new is None:
        return None
    ids = sample.row_index.ids_at(np.arange(sample.table.n - count, sample.table.n))
    old = stored_variables(sample, ids)
    return Joint(model, ids, old, model.place_new(old, new.like(old), rows))


def default_after(sample: Sample, rows: Rows, given: Covariance) -> Covariance | None:
    """Return the model's V for the rows that follow these new ones."""
    default, model, own = sample.default_V, sample.family, given.family
    if default is None or model is None:
        return default
    if own is not None and own.agrees_with(model):
        with suppress(MismatchError):
            after = model.with_columns_of(own.resolve(rows)).learn_more(rows)
            return replace(default, value=after.with_columns_of(model))
    named = given.value is None and model.is_named
    return replace(default, value=model.learn_more(rows)) if named else default


def refuse_rival(sample: Sample, rows: Rows, given: Covariance) -> None:
    """Refuse another family for new rows of old groups, which would leave them untied."""
    model, own = sample.family, given.family
    if model is None or own is None or not (model.correlates and own.correlates):
        return
    new = _groups(sample, rows, given)
    if new is not None and sample.stored is None:
        _of_new_groups(sample, new)
    elif new is None or len(_of_groups(sample, new)):
        raise InvalidCovarianceError(
            f"{given.name} is {own!r}, and the model's is {model!r}, so the covariances of the "
            "new rows with the old are unknown. Give the model's parameters, or pass V_cross."
        )


def own_tags(sample: Sample, rows: Rows, given: Covariance, tied: bool) -> dict[str, pd.Index]:
    """Return the tags of new rows whose covariance is not that of the model's family."""
    model = sample.family
    # Rows that are tied to others bear on any later ones, unless the groups are complete.
    groups = None if tied and not (model and model.group_size) else _groups(sample, rows, given)
    known = {} if groups is None else groups.tags(APART)
    if sample.stored is None:
        return known
    # Any values will do for what is not known, and the old ones keep the tags' types.
    return _last(sample).take(np.zeros(rows.n, np.intp)).tags(UNKNOWN) | known


def closed_groups(sample: Sample) -> RowVariables | None:
    """Return the groups of a sample that was fitted in chunks, if they are all known."""
    state = None if sample.streamed is None else sample.streamed.get("groups")
    if state is None:
        return None
    groups = tuple(index_from(column) for column in state)
    return RowVariables(len(groups[0]), {"groups": groups}, str)


def _of_new_groups(sample: Sample, new: RowVariables) -> RowVariables:
    """Return new rows for a sample that holds none, unless they may be of its groups."""
    closed, what = closed_groups(sample), "The new rows may be"
    if closed is not None:
        groups = replace(new, columns={"groups": new.columns["groups"]}).like(closed)
        again = np.flatnonzero(among(groups.columns["groups"], closed.columns["groups"]))
        if not len(again):
            return new.with_part(None, groups)
        what = f"The new rows of group {new.label('groups', again[0])} are"
    raise RowsUnavailableError(
        f"{what} correlated with old ones, and these results hold no rows: {sample.absence}. Fit "
        "the data in memory, or pass V (such as 1) for new rows that are not correlated with them."
    )


def _groups(sample: Sample, rows: Rows, given: Covariance) -> RowVariables | None:
    """Return the groups of new rows alone, or None if they have none like the old rows'."""
    model, own = sample.family, given.family
    if model is None or model.group_sources is None:
        return None
    old = closed_groups(sample) if sample.stored is None else _last(sample)
    if old is None:
        return None
    for sources in (model.group_sources, None if own is None else own.resolve(rows).group_sources):
        if sources is not None:
            with suppress(UnknownLabelError, ValueError):
                groups = RowVariables.read({"groups": sources}, rows)
                return groups if model.group_size else groups.like(old)
    return None


def stored_variables(sample: Sample, ids: Ints) -> RowVariables:
    """Return the variables of the old rows with these ascending serial numbers."""
    own = sample.row_index.only(ids)
    tags = {name: own.tag(name) for name in own.pages[0].tags if name != LABEL}
    return RowVariables.of_tags(
        len(ids), tags, lambda at: sample.name_rows(sample.table.positions(ids[at]))
    )


def rows_of_their_own(sample: Sample) -> Ints:
    """Return the positions of the rows that came with another V than the model's family."""
    return np.flatnonzero(sample.row_index.tag(ORIGIN) != DESCRIBED)


def all_variables(sample: Sample, what: str) -> RowVariables:
    """Return the variables of all the rows, without which `what` are unknown."""
    ids = sample.table.ids
    if len(own := rows_of_their_own(sample)):
        raise ValueError(
            f"{what} are unknown, since {sample.name_rows(own)} came with a V or V_cross of their "
            "own. Drop them, or add them without it."
        )
    return stored_variables(sample, ids)


def _last(sample: Sample) -> RowVariables:
    """Return the variables of the last old row, which show their types."""
    tags = sample.row_index.pages[-1].tags
    own = RowVariables.of_tags(1, tags, str).columns.items()
    return RowVariables(1, {key: tuple(c[-1:] for c in columns) for key, columns in own}, str)


def _of_groups(sample: Sample, new: RowVariables) -> Ints:
    """Return the ascending serial numbers of the old rows that are in the groups of `new`."""
    if "groups" not in new.columns:
        return sample.table.ids
    first, *others = new.columns["groups"]
    ids = sample.row_index.matching(GROUP, pd.Index(first.unique().tolist()))[0]
    if others and len(ids):
        ids = ids[among(stored_variables(sample, ids).columns["groups"], new.columns["groups"])]
    return ids

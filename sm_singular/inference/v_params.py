"""The estimate of V, with the user's names."""

from collections.abc import Callable, Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from ..aliases import Labelled
from ..data.labels import parsed_like
from ..data.row_variables import DESCRIBED, ORIGIN, UNKNOWN, RowVariables, role_of
from ..errors import UnknownLabelError
from ..limits import check_order
from ..linalg.arrays import Floats, Ints
from ..messages import listing
from ..sample.joint import stored_variables
from ..sample.sample import Sample
from .fit import Fit
from .hypotheses.wald import require_level


def values(fit: Fit) -> pd.Series:
    """Return the estimated parameters."""
    reported = [] if fit.estimate is None else fit.estimate.reported
    names = pd.Index([entry.name for entry in reported], dtype=object)
    return pd.Series(
        [entry.shown(np.array(entry.value))[()] for entry in reported], names, dtype=float
    )


def intervals(
    fit: Fit, alpha: float, method: Callable[[Fit, float], Floats] | None = None
) -> pd.DataFrame:
    """Return their confidence intervals: Wald's, or those of another `method`."""
    require_level(alpha)
    if fit.estimate is not None and fit.estimate.is_held:
        raise ValueError(
            "V_params were estimated before an update, which held them, so these data give them "
            "no interval. Call refit() first."
        )
    ends: Floats = np.empty((0, 2))
    if fit.estimate is not None:
        ends = fit.estimate.intervals(alpha) if method is None else method(fit, alpha)
    return pd.DataFrame(ends, values(fit).index)


def df_coef(fit: Fit) -> Labelled:
    """Return each coefficient's degrees of freedom; Satterthwaite's is NaN if not estimable."""
    df = np.full(len(fit.params), fit.df_of(np.eye(len(fit.params))), float)
    if fit.has_own_df:
        df[~fit.solution.structure.estimable] = np.nan
    return fit.with_labels(df, "params")


def scale(fit: Fit) -> float:
    """Return the scale at the maximum of the likelihood, if V was estimated from these data."""
    if fit.maximum is None or fit.scale_is_known or fit.options.by_reml:
        return fit.scale
    return fit.ssr / fit.rank_V


def group_block(
    sample: Sample, group: Hashable, scale: float | None, slots: pd.Index | None
) -> pd.DataFrame:
    """Return V on one group's rows times a `scale`, or else their correlations.

    `slots` are the labels of a shared block.
    """
    family, table = sample.family, sample.table
    variables = None if family is None else stored_variables(sample, table.ids)
    if variables is not None and "groups" not in variables.columns:
        # A sum whose terms share no column by name has the groups of its first.
        groups = (own for key, own in variables.columns.items() if role_of(key) == "groups")
        variables = next((variables.with_role("groups", *own) for own in groups), variables)
    if family is None or variables is None or "groups" not in variables.columns:
        which = "is not described by columns" if family is None else f"is {family!r}"
        raise ValueError(
            f"V_block needs a V whose groups set the rows apart, and this one {which}. "
            "model.sigma has the whole of V."
        )
    origins = np.asarray(sample.row_index.tag(ORIGIN))
    known = np.flatnonzero(origins != UNKNOWN)
    at = known[_members(variables.take(known), group)]
    labels = pd.Index(at) if sample.row_index.labels is None else sample.row_index.labels[at]
    own = variables.take(at)
    occasions = family.occasions(own)
    if sample.shared_block is not None and slots is not None:
        occasions = [slots[own.column("place")]]
    elif len(occasions) > 1:
        occasions.append(pd.MultiIndex.from_arrays(occasions))
    telling = next((each for each in occasions if each.is_unique), None)
    # A row that came with a V of its own has no time or level.
    if telling is not None and (origins[at] == DESCRIBED).all():
        labels = telling
        # Labels of mixed types have no order, and stay in that of the rows.
        with suppress(TypeError):
            order = (labels if sample.shared_block is None else own.column("place")).argsort()
            labels, at = labels[order], at[order]
    check_order(len(at), "The group's block of V", "Choose a smaller group")
    block = table.form().submatrices(at[None])[0]
    if scale is not None:
        return pd.DataFrame(scale * block, labels, labels)
    with np.errstate(invalid="ignore", divide="ignore"):
        deviations = np.sqrt(block.diagonal())
        return pd.DataFrame(block / deviations / deviations[:, None], labels, labels)


def _members(variables: RowVariables, group: Hashable) -> Ints:
    """Return the rows of a group, or else of the first of the largest."""
    codes, columns = variables.codes("groups"), variables.columns["groups"]
    if group is None:
        return np.flatnonzero(codes == np.bincount(codes).argmax())
    labels = group if isinstance(group, tuple) and len(columns) > 1 else (group,)
    inside = np.full(variables.n, len(labels) == len(columns))
    for column, label in zip(columns, labels, strict=False):
        inside &= column.isin(parsed_like(pd.Index([label], tupleize_cols=False), column))
    if not inside.any():
        raise UnknownLabelError(
            f"No row is in the group {listing([group])}. V's groups have labels such as "
            f"{variables.label('groups', 0)}."
        )
    return np.flatnonzero(inside)

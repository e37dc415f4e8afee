"""Reading labels that a file turned into text."""

import warnings

import pandas as pd


def is_default(index: pd.Index) -> bool:
    """Say whether `index` is the one that pandas supplies when none is given."""
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def parsed_like(labels: pd.Index, model: pd.Index) -> pd.Index:
    """Return `labels` in the type of `model`, if they are text that can be so read."""
    if labels.nlevels == model.nlevels > 1:
        levels = [
            (labels.get_level_values(i), model.get_level_values(i)) for i in range(model.nlevels)
        ]
        return pd.MultiIndex.from_arrays([parsed_like(*pair) for pair in levels])
    if isinstance(model, pd.CategoricalIndex):
        model = model.categories
    if labels.nlevels != model.nlevels or _is_text(labels) == _is_text(model):
        return labels
    if _is_text(model):
        return labels.astype(str)
    try:
        if isinstance(model, pd.DatetimeIndex):
            # ISO dates only: any other order of day and month would be a guess.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return pd.to_datetime(labels, format="ISO8601", utc=model.tz is not None)
        if isinstance(model, pd.TimedeltaIndex):
            return pd.to_timedelta(labels)
        if pd.api.types.is_numeric_dtype(model):
            return pd.Index(pd.to_numeric(labels.to_series()), name=labels.name)
    except ValueError:
        return labels
    distinct = model.unique()
    found = pd.Index([str(label) for label in distinct]).get_indexer_for(labels)
    return distinct[found] if len(found) == len(labels) and (found >= 0).all() else labels


def _is_text(index: pd.Index) -> bool:
    return bool(index.inferred_type == "string")

"""statsmodels' ``model.data``, with everything that has n rows built on request."""

from collections.abc import Hashable
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from ..aliases import Labelled
from ..inference.hypotheses.terms import constant_column
from ..linalg.arrays import Floats
from ..sample.sample import REMOVED, Sample
from .inspection import Inspectable


class ArrayData(Inspectable, ModelData):
    """The data of a model that was given arrays."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._cache: dict[str, object] = {}

    @property
    def _removed(self) -> bool:
        # statsmodels shows removed data as None.
        return self._sample.stored is None and self._sample.absence == REMOVED

    @cached_property
    def endog(self) -> Floats | None:
        return None if self._removed else self._sample.table.endog()

    @cached_property
    def exog(self) -> Floats | None:
        return None if self._removed else self._sample.table.exog()

    @cached_property
    def orig_endog(self) -> Labelled:
        return self.endog

    @cached_property
    def orig_exog(self) -> Labelled:
        return self.exog

    @cached_property
    def ynames(self) -> Hashable:
        return self._sample.endog_name

    @cached_property
    def xnames(self) -> list[Hashable]:
        return list(self._sample.names)

    @cached_property
    def row_labels(self) -> pd.Index | None:
        if self._sample.stored is None or self._sample.row_index.labels is None:
            return None
        return self._sample.row_index.labels.copy()

    @cached_property
    def missing_row_idx(self) -> list[int]:
        origin = self._sample.origin
        if origin is None or origin.kept is None:
            return []
        chosen = origin.chosen_positions
        return np.flatnonzero(~np.isin(chosen, origin.kept)).tolist()

    @property
    def k_constant(self) -> int:
        return self._sample.k_constant

    @property
    def const_idx(self) -> int | None:
        return constant_column(self._sample)


class LabelledData(ArrayData, PandasData):
    """The data of a model that was given pandas objects."""

    @cached_property
    def orig_endog(self) -> Labelled:
        return None if self._removed else pd.Series(self.endog, self.row_labels, name=self.ynames)

    @cached_property
    def orig_exog(self) -> Labelled:
        return None if self._removed else pd.DataFrame(self.exog, self.row_labels, self.xnames)

    def attach_columns(self, result: Floats) -> Labelled:
        names = self.param_names
        if result.ndim == 1 and type(names) is list and set(map(type, names)) == {str}:
            return pd.Series(result, _text_index(tuple(names)).copy(deep=True))
        return super().attach_columns(result)

    def attach_rows(self, result: Floats | None) -> pd.Series | pd.DataFrame | None:
        return None if result is None else pd.Series(result, self.row_labels)


class FormulaData(LabelledData):
    """The data of a model that was given a formula."""

    @property
    def formula(self) -> str:
        assert self._sample.design is not None
        return self._sample.design.formula

    @property
    def model_spec(self) -> object:
        assert self._sample.design is not None
        return self._sample.design.spec

    design_info = model_spec  # its name in statsmodels 0.14

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        frame = None if self._removed else self._sample.row_index.frame
        return None if frame is None else frame.copy()


@lru_cache(maxsize=16)
def _text_index(names: tuple[str, ...]) -> pd.Index:
    # pandas takes longer to infer the type of some names than an update takes to solve.
    return pd.Index(list(names))


def model_data(sample: Sample) -> ArrayData:
    """Return the kind of data object that suits `sample`."""
    if sample.design is not None:
        return FormulaData(sample)
    return LabelledData(sample) if sample.labelled else ArrayData(sample)

"""A design as patsy describes one."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import patsy

from ...aliases import Data
from ..matrix import ColumnLayout, SubtermColumns
from ..syntax import quote
from ..variables import as_frame

_Infos = dict[object, patsy.FactorInfo]


def design_info(layout: ColumnLayout) -> patsy.DesignInfo:
    infos: _Infos = {}
    for code, factor in layout.factors.items():
        stand_in = _StandIn(code, factor.spelling.source, factor.readable)
        if factor.levels is None:
            infos[code] = patsy.FactorInfo(stand_in, "numerical", {}, num_columns=len(factor.names))
        else:
            levels = factor.levels.values
            infos[code] = patsy.FactorInfo(stand_in, "categorical", {}, categories=levels)
    # The constructor rejects a term that lacks some columns, so the parts are set afterwards.
    spec = patsy.DesignInfo(layout.names)
    spec.factor_infos = {info.factor: info for info in infos.values()}
    spec.term_codings, spec.term_slices = OrderedDict(), OrderedDict()
    spec.term_name_slices = OrderedDict()
    start = 0
    for term, blocks in layout.blocks.items():
        key = patsy.Term([infos[code].factor for code in term])
        spec.term_codings[key] = [
            _subterm_info(layout, block, infos, spec.factor_infos) for block in blocks
        ]
        stop = start + sum(len(block.names) for block in blocks)
        spec.term_slices[key] = spec.term_name_slices[key.name()] = slice(start, stop)
        start = stop
    return spec


class _StandIn(patsy.EvalFactor):
    """A factor that patsy can name and compare, and that this package evaluates."""

    def __init__(self, label: str, source: str, evaluate: Callable[[pd.DataFrame], object]) -> None:
        super().__init__(source)
        self._label = label
        self._evaluate = evaluate

    def name(self) -> str:
        return self._label

    def eval(self, memorize_state: object, data: Data) -> object:
        return self._evaluate(as_frame(data))


def _subterm_info(
    layout: ColumnLayout, block: SubtermColumns, infos: _Infos, factor_infos: _Infos
) -> patsy.SubtermInfo:
    width = len(block.names)
    single = len(block.subterm) == 1 and layout.factors[block.subterm[0][0]].levels is not None
    if not block.is_whole and not single:
        # No product of whole factors gives just these columns: one hidden factor does.
        label = " + ".join(block.names)
        positions = list(range(block.start, block.start + width))
        hidden = _StandIn(label, quote(f"[{label}]"), partial(layout.evaluate, positions))
        if width:
            factor_infos[hidden] = patsy.FactorInfo(hidden, "numerical", {}, num_columns=width)
            return patsy.SubtermInfo([hidden], {}, width)
    contrasts = {}
    for code, reduced in block.subterm:
        levels = layout.factors[code].levels
        if levels is not None:
            names, matrix = levels.coding(reduced)
            kept = block.picks[0] if single else np.arange(len(names))
            suffixes = [names[j][len(code) :] for j in kept]
            contrasts[infos[code].factor] = patsy.ContrastMatrix(matrix[kept].T, suffixes)
    return patsy.SubtermInfo([infos[code].factor for code, _ in block.subterm], contrasts, width)

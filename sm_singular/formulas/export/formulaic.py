"""A design as formulaic describes one."""

import copy
from typing import Any

from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser import types as parsed
from formulaic.transforms import contrasts
from formulaic.utils.variables import Variable

from ..engines.formulaic import ONE, as_contrast
from ..matrix import ColumnLayout
from ..syntax import whole_path


def model_spec(layout: ColumnLayout) -> ModelSpec:
    """Return the columns as a ``ModelSpec``."""
    evaluated, encoders = {}, {}
    states: dict[str, Any] = {}
    for code, factor in layout.factors.items():
        method = "lookup" if whole_path(factor.spelling.python) == code else "python"
        evaluated[code] = EvaluatedFactor(
            parsed.Factor(code, eval_method=method),
            values=None,
            variables={Variable(name, source="data") for name in factor.expression.variables},
        )
        states.update(copy.deepcopy(factor.expression.states))
        if factor.levels is not None:
            levels = list(factor.levels.values)
            state = contrasts.ContrastsState(_main_contrast(layout, code), levels)
            notes = {"categories": levels, "contrasts": state}
            encoders[code] = (parsed.Factor.Kind.CATEGORICAL, notes)
    structure = [
        EncodedTermStructure(
            parsed.Term([evaluated[code].factor for code in term] or [ONE]),
            [
                ScopedTerm(ScopedFactor(evaluated[c], reduced) for c, reduced in block.subterm)
                for block in blocks
            ],
            [name for block in blocks for name in block.names],
        )
        for term, blocks in layout.blocks.items()
    ]
    return ModelSpec(
        formula=SimpleFormula([row.term for row in structure], _ordering="none"),
        materializer="pandas",
        output="pandas",
        structure=structure,
        transform_state=states,
        encoder_state=encoders,
    )


def _main_contrast(layout: ColumnLayout, code: str) -> Any:
    """The contrast of a factor, without the columns that its main effect has lost."""
    levels = layout.factors[code].levels
    assert levels is not None
    for block in layout.blocks.get((code,), ()):
        if not block.is_whole:
            matrix = levels.coding(block.subterm[0][1]).matrix
            return contrasts.CustomContrasts(matrix[block.picks[0]].T)
    return as_contrast(levels.contrast)

"""A design as formulaic describes one."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from formulaic import ModelMatrix, ModelSpec, SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser import types as parsed
from formulaic.transforms import contrasts
from formulaic.utils.variables import Variable

from ...aliases import Data
from ..engines.formulaic import ONE, as_contrast
from ..matrix import ColumnLayout
from ..syntax import whole_path
from ..variables import as_frame


def model_spec(layout: ColumnLayout) -> ModelSpec:
    evaluated, encoders = {}, {}
    states: dict[str, object] = {}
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
    # formulaic cannot leave out single columns, or evaluate a factor under another name.
    is_native = not layout.dropped and all(
        factor.expression.column in (None, code) or code == factor.spelling.source
        for code, factor in layout.factors.items()
    )
    return (ModelSpec if is_native else partial(_EditedSpec, layout=layout))(
        formula=SimpleFormula([row.term for row in structure], _ordering="none"),
        materializer="pandas",
        output="pandas",
        structure=structure,
        transform_state=states,
        encoder_state=encoders,
    )


@dataclass(frozen=True)
class _EditedSpec(ModelSpec):
    """A ``ModelSpec`` whose columns this package computes."""

    layout: ColumnLayout | None = field(default=None, repr=False, compare=False)

    def get_model_matrix(
        self,
        data: Data,
        context: Mapping[str, object] | None = None,
        drop_rows: set[int] | None = None,
        **attr_overrides: object,
    ) -> ModelMatrix:
        assert self.layout is not None
        spec, names = self.update(**attr_overrides), list(self.column_names)
        place = {name: j for j, name in enumerate(self.layout.names)}
        table = self.layout.evaluate([place[name] for name in names], as_frame(data))
        # formulaic still applies its options for missing values and for the type of the output.
        terms = [parsed.Term([parsed.Factor(name, eval_method="lookup")]) for name in names]
        plain = ModelSpec(
            SimpleFormula(terms, _ordering="none"), na_action=spec.na_action, output=spec.output
        )
        matrix = plain.get_model_matrix(table.set_axis(names, axis=1), drop_rows=drop_rows)
        return ModelMatrix(matrix.__wrapped__, spec=spec)


def _main_contrast(layout: ColumnLayout, code: str) -> contrasts.Contrasts:
    """The contrast of a factor, without the columns that its main effect has lost."""
    levels = layout.factors[code].levels
    assert levels is not None
    for block in layout.blocks.get((code,), ()):
        if not block.is_whole:
            matrix = levels.coding(block.subterm[0][1]).matrix
            return contrasts.CustomContrasts(matrix[block.picks[0]].T)
    return as_contrast(levels.contrast)

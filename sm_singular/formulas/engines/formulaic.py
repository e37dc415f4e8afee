"""formulaic as an engine.

`subterms` asks the materializer's private method, since the public route needs data and builds the
whole matrix. tests/formulas/test_engine_internals.py fails if that method changes.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import EvaluatedFactor, FactorValues
from formulaic.parser import DefaultFormulaParser
from formulaic.parser import types as parsed
from formulaic.transforms import TRANSFORMS, contrasts

from ...linalg.arrays import State
from ..syntax import Spelling, is_call, normalise, quote
from .base import Coding, Computed, Engine, Keys, Parsed, Subterm, Term, Transform
from .expansion import check_expansion

_STRING = r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_STRING_OR_BACKTICKS = re.compile(rf"{_STRING}|`([^`]*)`")
_QUOTED_NAME = re.compile(rf"\bQ\({_STRING}\)")
_DELIMITER = re.compile(r"""([][(){}'"`])""")
ONE = parsed.Factor("1", eval_method="literal")


class FormulaicEngine(Engine):
    """The other engine of statsmodels 0.15, with one of its orderings of terms."""

    builtins = TRANSFORMS
    booleans_are_levels = False
    stateful_mark = "__is_stateful_transform__"

    def __init__(self, ordering: str) -> None:
        self.key = f"formulaic:{ordering}"
        self._ordering = ordering

    def parse(self, formula: str) -> tuple[Parsed, Parsed]:
        parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
        if re.search("[*:^]", formula):
            check_expansion(parser.get_ast(formula), _read_node, True)
        sides = parser.get_terms(formula)
        if hasattr(sides, "lhs"):
            return self._spell(sides.lhs), self._spell(sides.rhs)
        return [], self._spell(sides.root)

    def _spell(self, terms: Iterable[parsed.Term]) -> Parsed:
        arrange: Callable[..., list[parsed.Factor]] = sorted if self._ordering == "sort" else list
        return [
            () if term.factors == (ONE,) else tuple(_spelling(f) for f in arrange(term.factors))
            for term in terms
        ]

    def order(self, terms: Sequence[Term], categorical: Collection[str]) -> list[Term]:
        if self._ordering == "legacy":
            return super().order(terms, categorical)
        if self._ordering == "none":
            return list(terms)
        return sorted(sorted(terms) if self._ordering == "sort" else terms, key=len)

    def subterms(self, terms: Sequence[Term], spanning: Collection[str]) -> list[list[Subterm]]:
        # The materializer's choice depends only on which factors span an intercept.
        materializer = PandasMaterializer(pd.DataFrame())
        materializer.factor_cache["1"] = EvaluatedFactor(ONE, FactorValues(1, kind="constant"))
        for code in {code for term in terms for code in term}:
            values = FactorValues(0, kind="numerical", spans_intercept=code in spanning)
            materializer.factor_cache[code] = EvaluatedFactor(parsed.Factor(code), values)
        keys = [parsed.Term([parsed.Factor(code) for code in term] or [ONE]) for term in terms]
        return [
            [tuple((f.factor.expr, f.reduced) for f in each.factors) for each in scoped]
            for _, scoped in materializer._get_scoped_terms(keys)
        ]

    def sort_levels(self, levels: Sequence[object]) -> list[object]:
        order = pd.Categorical(pd.Series(list(levels), dtype=object)).codes
        return [levels[j] for j in np.argsort(order)]

    def coding(
        self, code: str, levels: Sequence[object], contrast: object, reduced: bool
    ) -> Coding:
        if reduced and len(levels) == 1:
            return Coding((), np.empty((0, 1)))
        own = as_contrast(contrast)
        table = own.get_coding_matrix(list(levels), reduced_rank=reduced)
        template = own.get_factor_format(levels, reduced_rank=reduced)
        fields = own.get_coding_column_names(list(levels), reduced_rank=reduced)
        names = tuple(template.format(name=code, field=field) for field in fields)
        return Coding(names, table.to_numpy(float).T)

    def literal(self, text: str) -> str:
        # The parser pairs up brackets and quotes even inside a string, as in '(0, 1]'.
        pieces = filter(None, _DELIMITER.split(text))
        written = (f"chr({ord(p)})" if _DELIMITER.fullmatch(p) else repr(p) for p in pieces)
        return " + ".join(written) or "''"

    def written(self, python: str) -> str:
        def readable(found: re.Match[str]) -> str:
            name = ast.literal_eval(found[1])
            return f"Q({self.literal(name)})" if _DELIMITER.search(name) else found[0]

        return _QUOTED_NAME.sub(readable, python)

    def unwrap(self, value: Computed) -> tuple[Computed, object]:
        if not isinstance(value, FactorValues):
            return value, None
        notes = value.__formulaic_metadata__
        if notes.encoder is not None:
            raise ValueError("transforms with an encoder of their own are not supported; use C()")
        return value.__wrapped__, notes

    def name_columns(self, code: str, keys: Keys, notes: Computed) -> tuple[list[str], int | None]:
        if keys is None:
            return [code], None
        if notes is None:
            return [f"{code}[{key}]" for key in keys], None
        fields = list(notes.column_names or keys)
        spare = fields.index(notes.drop_field) if notes.spans_intercept else None
        return [notes.format.format(name=code, field=field) for field in fields], spare

    def train(self, function: Transform, args: Sequence[object], kwargs: State) -> State:
        state: State = {}
        function(*args, _state=state, **kwargs)
        return state

    def apply(
        self, function: Transform, state: State, args: Sequence[object], kwargs: State
    ) -> Computed:
        return function(*args, _state=dict(state), **kwargs)


def _read_node(node: object) -> tuple[str, Sequence[object]]:
    if isinstance(node, parsed.ASTNode):
        return node.operator.symbol, list(node.args)
    return str(node), ()


def _spelling(factor: parsed.Factor) -> Spelling:
    code = factor.expr
    if factor.eval_method.value == "literal" or code == "1":
        raise ValueError(f"the number {code} cannot be a factor; put the arithmetic in I().")
    if factor.eval_method.value == "lookup":
        return Spelling(code, code if quote(code) == code else f"`{code}`", quote(code))
    python = normalise(_STRING_OR_BACKTICKS.sub(lambda found: found[1] or quote(found[2]), code))
    return Spelling(code, code if is_call(python) else f"{{{code}}}", python)


def as_contrast(given: Computed) -> contrasts.Contrasts:
    """Return what was given to ``C()`` as one of formulaic's contrasts."""
    if given is None:
        return contrasts.TreatmentContrasts()
    if isinstance(given, type):
        given = given()
    return given if isinstance(given, contrasts.Contrasts) else contrasts.CustomContrasts(given)

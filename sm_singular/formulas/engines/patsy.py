"""patsy as an engine.

Two undocumented parts are used: the parse tree, since the public parser expands a formula before
its size can be known, and `pick_contrasts_for_term`, since the public builder needs data and makes
every contrast matrix. tests/formulas/test_engine_internals.py fails if either changes.
"""

import inspect
from collections.abc import Collection, Sequence

import patsy
import patsy.builtins
from patsy.contrasts import code_contrast_matrix
from patsy.parse_formula import parse_formula
from patsy.redundancy import pick_contrasts_for_term
from patsy.util import SortAnythingKey

from ...linalg.arrays import State
from ..syntax import Spelling, normalise
from .base import Coding, Computed, Engine, Keys, Parsed, Subterm, Term
from .expansion import check_expansion

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


class PatsyEngine(Engine):
    """The only engine of statsmodels 0.14, and the default of 0.15."""

    key = "patsy"
    booleans_are_levels = True
    builtins = _BUILTINS
    stateful_mark = "__patsy_stateful_transform__"

    def parse(self, formula: str) -> tuple[Parsed, Parsed]:
        tree = parse_formula(formula)
        check_expansion(tree, lambda n: (n.type if n.args else n.token.extra, n.args), False)
        description = patsy.ModelDesc.from_formula(tree)
        left, right = (
            [tuple(Spelling(f.code, f.code, normalise(f.code)) for f in t.factors) for t in side]
            for side in (description.lhs_termlist, description.rhs_termlist)
        )
        return left, right

    def subterms(self, terms: Sequence[Term], spanning: Collection[str]) -> list[list[Subterm]]:
        covered: dict[frozenset[str], set[object]] = {}
        coded = []
        for term in terms:
            numeric = frozenset(term).difference(spanning)
            choices = pick_contrasts_for_term(
                patsy.Term(term), numeric, covered.setdefault(numeric, set())
            )
            coded.append(
                [
                    tuple((c, not full.get(c, True)) for c in term if c in numeric or c in full)
                    for full in choices
                ]
            )
        return coded

    def sort_levels(self, levels: Sequence[object]) -> list[object]:
        return sorted(levels, key=SortAnythingKey)

    def coding(
        self, code: str, levels: Sequence[object], contrast: object, reduced: bool
    ) -> Coding:
        coded = code_contrast_matrix(not reduced, tuple(levels), contrast, default=patsy.Treatment)
        return Coding(tuple(code + suffix for suffix in coded.column_suffixes), coded.matrix.T)

    def name_columns(self, code: str, keys: Keys, notes: object) -> tuple[list[str], None]:
        if keys is None or len(keys) == 1:
            return [code], None
        return [f"{code}[{j}]" for j in range(len(keys))], None

    def signature(self, function: Computed) -> inspect.Signature:
        return inspect.signature(function.__patsy_stateful_transform__().transform)

    def train(self, function: Computed, args: Sequence[object], kwargs: State) -> State:
        transform = function.__patsy_stateful_transform__()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        return vars(transform)

    def apply(
        self, function: Computed, state: State, args: Sequence[object], kwargs: State
    ) -> Computed:
        transform = function.__patsy_stateful_transform__()
        vars(transform).update(state)
        return transform.transform(*args, **kwargs)

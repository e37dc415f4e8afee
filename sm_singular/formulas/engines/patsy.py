"""patsy as an engine."""

from collections.abc import Collection, Sequence
from typing import Any

import patsy
import patsy.builtins
from patsy.contrasts import code_contrast_matrix
from patsy.parse_formula import parse_formula
from patsy.redundancy import pick_contrasts_for_term
from patsy.util import SortAnythingKey

from ..syntax import Spelling, normalise
from .base import Coding, Engine, Parsed, Subterm, Term
from .expansion import check_expansion


class PatsyEngine(Engine):
    """The only engine of statsmodels 0.14, and the default of 0.15."""

    key = "patsy"
    booleans_are_levels = True

    def __init__(self) -> None:
        self.builtins = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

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
        covered: dict[frozenset[str], set[Any]] = {}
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

    def sort_levels(self, levels: Sequence[Any]) -> list[Any]:
        return sorted(levels, key=SortAnythingKey)

    def coding(self, code: str, levels: Sequence[Any], contrast: Any, reduced: bool) -> Coding:
        coded = code_contrast_matrix(not reduced, tuple(levels), contrast, default=patsy.Treatment)
        return Coding(tuple(code + suffix for suffix in coded.column_suffixes), coded.matrix.T)

    def numeric_names(self, code: str, keys: Sequence[Any] | None, notes: Any) -> list[str]:
        if keys is None or len(keys) == 1:
            return [code]
        return [f"{code}[{j}]" for j in range(len(keys))]

    def is_stateful(self, function: Any) -> bool:
        return hasattr(function, "__patsy_stateful_transform__")

    def train(self, function: Any, args: Any, kwargs: Any) -> dict[Any, Any]:
        transform = function.__patsy_stateful_transform__()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        return vars(transform)

    def apply(self, function: Any, state: dict[Any, Any], args: Any, kwargs: Any) -> Any:
        transform = function.__patsy_stateful_transform__()
        vars(transform).update(state)
        return transform.transform(*args, **kwargs)

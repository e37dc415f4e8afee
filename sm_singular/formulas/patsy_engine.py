"""patsy as an engine."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import patsy
import patsy.builtins
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term
from patsy.util import SortAnythingKey

from .engine import Coding, Engine, Parsed, Subterm, Term
from .frames import as_frame
from .syntax import Spelling, normalise, quote

if TYPE_CHECKING:
    from .layout import Block, Layout


class PatsyEngine(Engine):
    """The only engine of statsmodels 0.14, and the default of 0.15."""

    key = "patsy"
    booleans_are_levels = True
    keeps_levels_of_missing_rows = True

    def __init__(self) -> None:
        self.builtins = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

    def parse(self, formula: str) -> tuple[Parsed, Parsed]:
        description = patsy.ModelDesc.from_formula(formula)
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

    def spec(self, layout: "Layout") -> Any:
        infos = {}
        for code, factor in layout.factors.items():
            stand_in = _StandIn(code, factor.spelling.source, factor.readable)
            if factor.levels is None:
                infos[code] = _numerical(stand_in, len(factor.names))
            else:
                infos[code] = patsy.FactorInfo(
                    stand_in, "categorical", {}, categories=factor.levels.values
                )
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

    def __init__(self, label: str, source: str, evaluate: Callable[..., Any]) -> None:
        super().__init__(source)
        self._label = label
        self._evaluate = evaluate

    def name(self) -> str:
        return self._label

    def eval(self, memorize_state: Any, data: Any) -> Any:
        return self._evaluate(as_frame(data))


def _numerical(factor: _StandIn, width: int) -> Any:
    return patsy.FactorInfo(factor, "numerical", {}, num_columns=width)


def _subterm_info(layout: "Layout", block: "Block", infos: Any, factor_infos: Any) -> Any:
    width = len(block.names)
    single = len(block.subterm) == 1 and layout.factors[block.subterm[0][0]].levels is not None
    if not block.is_whole and not single:
        # No product of whole factors gives just these columns: one hidden factor does.
        label = " + ".join(block.names)
        positions = list(range(block.start, block.start + width))
        hidden = _StandIn(label, quote(f"[{label}]"), partial(layout.evaluate, positions))
        if width:
            factor_infos[hidden] = _numerical(hidden, width)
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

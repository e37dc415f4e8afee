"""Changing a design: the terms that the user means, the columns that stay, and the new formula."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral

from ..messages import listing, suggestion
from .engines.base import Parsed, Term
from .factors import TermFactor
from .matrix import ColumnLayout, term_name
from .syntax import Spelling, operand


def find(layout: ColumnLayout, which: Iterable[str | int]) -> tuple[set[Term], set[int]]:
    """The whole terms and the single columns in `which`; a name that could be both is a term."""
    found: list[Term | int] = []
    width = len(layout.names)
    for item in which:
        if isinstance(item, str):
            found += _find_name(layout, item)
        elif not isinstance(item, Integral) or isinstance(item, bool):
            raise TypeError(f"Expected the name of a term or column, or a position; got {item!r}.")
        elif -width <= item < width:
            found.append(int(item) % width)
        else:
            raise ValueError(f"There is no column at position {item}; the design has {width}.")
    terms = {each for each in found if isinstance(each, tuple)}
    return terms, {each for each in found if isinstance(each, int)}


def find_column(layout: ColumnLayout, name: str, terms: Sequence[Term] | None = None) -> int:
    """Return the position of a column; the error offers the `terms` too, if one could be meant."""
    if name in layout.names:
        return layout.names.index(name)
    # Spaces inside the brackets are part of a level: g[T.a b] is not g[T.ab].
    matches = [j for j, known in enumerate(layout.names) if _squeeze(known) == _squeeze(name)]
    if len(matches) == 1:
        return matches[0]
    noun = "column" if terms is None else "term or column"
    known = list(dict.fromkeys([*map(term_name, terms or ()), *layout.names]))
    hint = suggestion(str(name), known) or f" It has {listing(known) or 'none'}."
    raise ValueError(f"The model has no {noun} {name!r}.{hint}")


def new_terms(layout: ColumnLayout, parsed: Parsed) -> tuple[list[Term], list[Spelling]]:
    """Terms to add, in the layout's own codes, and those of their factors that it lacks."""
    codes = {factor.spelling.python: code for code, factor in layout.factors.items()}
    present = {frozenset(term) for term in layout.terms}
    terms, factors = [], []
    for spellings in parsed:
        for spelling in spellings:
            if spelling.python not in codes:
                if spelling.code in codes.values():
                    spelling = spelling._replace(code=f"I({spelling.python})")
                codes[spelling.python] = spelling.code
                factors.append(spelling)
        term = tuple(dict.fromkeys(codes[spelling.python] for spelling in spellings))
        if frozenset(term) in present:
            raise ValueError(f"The term {term_name(term)!r} is already in the model.")
        present.add(frozenset(term))
        terms.append(term)
    return terms, factors


def parse_additions(layout: ColumnLayout, terms: str) -> Parsed:
    """Parse terms to add, refusing any that would take a term away in a formula."""
    parsed = layout.engine.parse_terms(terms)
    if "-" in terms or "0" in terms:
        before = write_terms(layout)
        old, new = (
            {frozenset(term) for term in layout.engine.parse(side)[1]}
            for side in (before, f"{before} + {terms}")
        )
        if not old <= new:
            raise ValueError(f"{terms!r} removes a term. Use drop_regressors for that.")
    if not parsed:
        raise ValueError(f"{terms!r} holds no term to add.")
    return parsed


def _find_name(layout: ColumnLayout, name: str) -> list[Term | int]:
    for term in layout.terms:
        if term_name(term) == name:
            return [term]
    if name in layout.names:
        return [layout.names.index(name)]
    try:
        parsed = layout.engine.parse_terms(name)
    except ValueError:
        parsed = []
    by_code = {
        frozenset(layout.factors[code].spelling.python for code in term): term
        for term in layout.terms
    }
    if () in layout.terms:
        by_code.setdefault(frozenset([term_name(())]), ())
    found: list[Term | int] = []
    for spellings in parsed or [(Spelling(name, name, name),)]:
        written = term_name(tuple(spelling.code for spelling in spellings))
        match = by_code.get(frozenset(spelling.python for spelling in spellings))
        found.append(find_column(layout, written, layout.terms) if match is None else match)
    return found


def _squeeze(name: str) -> str:
    head, bracket, tail = str(name).partition("[")
    return "".join(head.split()) + bracket + tail.rstrip()


def match_columns(new: ColumnLayout, old: ColumnLayout) -> list[int | None]:
    """For each column of `new`, a column of `old` that equals it on their common rows, or None.

    Columns are compared by what they are products of, since names mislead both ways: ``g[T.b]``
    is ``g[b]``, while ``C(g, Poly).Linear`` changes with the number of levels. No column of `old`
    is given out twice.
    """
    if new is old:
        return list(range(len(new.names)))
    if all(old.factors.get(code) is factor for code, factor in new.factors.items()):
        # Terms that have merely gone leave the others as they were, unless those are coded anew.
        before = {block.subterm: block for block in old.all_blocks}
        same = [before.get(block.subterm) for block in new.all_blocks]
        if all(a and a.picks == b.picks for a, b in zip(same, new.all_blocks, strict=True)):
            return [block.start + j for block in same if block for j in range(len(block.names))]
    shared = {
        code: [level for level in levels.values if level in old.levelled[code].positions]
        for code, levels in new.levelled.items()
        if code in old.levelled
    }
    candidates: dict[object, list[int]] = {}
    for position, (signature, _) in enumerate(_signatures(old, shared)):
        candidates.setdefault(signature, []).append(position)

    signatures = _signatures(new, shared)
    found: list[int | None] = [None] * len(signatures)
    for by_name in (True, False):
        for position, (signature, is_zero) in enumerate(signatures):
            # Columns of zeros match only by name.
            if found[position] is not None or (is_zero and not by_name):
                continue
            for source in candidates.get(signature, ()):
                if not by_name or old.names[source] == new.names[position]:
                    found[position] = source
                    candidates[signature].remove(source)
                    break
    return found


def _signatures(layout: ColumnLayout, shared: dict[str, list[object]]) -> list[tuple[object, bool]]:
    """For each column, a key that only equal columns share, and whether it is surely zero."""
    signatures: list[tuple[object, bool]] = []
    for block in layout.all_blocks:
        codings = {
            code: layout.levelled[code].on(shared.get(code, ()), reduced)
            for code, reduced in block.subterm
            if code in layout.levelled
        }
        for column in range(len(block.names)):
            key, is_zero = set(), False
            for code, _, j in block.parts(column):
                own = codings[code][j].tobytes() if code in codings else j
                key.add((layout.factors[code].identity, own))
                is_zero |= code in codings and not codings[code][j].any()
            signatures.append((frozenset(key), is_zero))
    return signatures


def write_terms(layout: ColumnLayout) -> str:
    """The right-hand side of a formula whose fresh fit spans the layout's columns."""
    pieces = []
    for term in layout.terms:
        if term in layout.pinned:
            for block in layout.blocks[term]:
                pieces += [_write_column(layout, block.parts(j)) for j in range(len(block.names))]
        elif term:
            pieces.append(":".join(layout.factors[code].spelling.source for code in term))
    has_intercept = layout.absorbing or () in layout.terms
    if not pieces:
        return "1" if has_intercept else "0"
    return " + ".join(pieces) + ("" if has_intercept else " - 1")


def _write_column(layout: ColumnLayout, parts: list[tuple[str, bool, int]]) -> str:
    """One column as a single numeric factor, which cannot affect how other terms are coded."""
    product = " * ".join(_part(layout.factors[code], reduced, j) for code, reduced, j in parts)
    return f"I({product})" if product.startswith("1.0 * ") else f"I(1.0 * {product})"


def _part(factor: TermFactor, reduced: bool, column: int) -> str:
    data = factor.expression.engine.written(operand(factor.spelling.python))
    if factor.levels is None:
        return data + factor.pickers[column]
    weights = factor.levels.coding(reduced).matrix[column].tolist()
    addends = [
        f"{weight!r} * {_indicator(factor, data, level)}"
        for weight, level in zip(weights, factor.levels.values, strict=True)
        if weight
    ] or [f"0.0 * {_indicator(factor, data, factor.levels.values[0])}"]
    return addends[0] if len(addends) == 1 else f"({' + '.join(addends)})".replace(") + -", ") - ")


def _indicator(factor: TermFactor, data: str, level: object) -> str:
    text = factor.expression.engine.literal(str(level))
    if isinstance(level, str):
        return f"({data} == {text})"
    if type(level) in (int, bool) or (type(level) is float and math.isfinite(level)):
        return f"({data} == {level!r})"
    # Dates and intervals have no literal that a formula could evaluate unaided.
    return f"({data}.map(str) == {text})"

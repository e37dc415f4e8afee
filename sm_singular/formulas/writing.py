"""Write a layout as a formula."""

import math
from typing import Any

from .factor import Factor
from .layout import Layout
from .syntax import operand


def write_terms(layout: Layout) -> str:
    """The right-hand side of a formula whose fresh fit spans the layout's columns."""
    pieces = []
    for term in layout.terms:
        if term in layout.pinned:
            for block in layout.blocks[term]:
                pieces += [_column(layout, block.parts(j)) for j in range(len(block.names))]
        elif term:
            pieces.append(":".join(layout.factors[code].spelling.source for code in term))
    has_intercept = () in layout.terms
    if not pieces:
        return "1" if has_intercept else "0"
    return " + ".join(pieces) + ("" if has_intercept else " - 1")


def _column(layout: Layout, parts: list[tuple[str, bool, int]]) -> str:
    """One column as a single numeric factor, which cannot affect how other terms are coded."""
    product = " * ".join(_part(layout.factors[code], reduced, j) for code, reduced, j in parts)
    return f"I({product})" if product.startswith("1.0 * ") else f"I(1.0 * {product})"


def _part(factor: Factor, reduced: bool, column: int) -> str:
    data = operand(factor.spelling.python)
    if factor.levels is None:
        return data + factor.pickers[column]
    weights = factor.levels.coding(reduced).matrix[column].tolist()
    addends = [
        f"{weight!r} * {_indicator(factor, data, level)}"
        for weight, level in zip(weights, factor.levels.values, strict=True)
        if weight
    ] or [f"0.0 * {_indicator(factor, data, factor.levels.values[0])}"]
    return addends[0] if len(addends) == 1 else f"({' + '.join(addends)})".replace(") + -", ") - ")


def _indicator(factor: Factor, data: str, level: Any) -> str:
    text = factor.recipe.engine.literal(str(level))
    if isinstance(level, str):
        return f"({data} == {text})"
    if type(level) in (int, bool) or (type(level) is float and math.isfinite(level)):
        return f"({data} == {level!r})"
    # Dates and intervals have no literal that a formula could evaluate unaided.
    return f"({data}.map(str) == {text})"

"""Find the columns that two layouts have in common."""

from typing import Any

from .layout import Layout


def match_columns(new: Layout, old: Layout) -> list[int | None]:
    """For each column of `new`, a column of `old` that equals it on their common rows, or None.

    Columns are compared by what they are products of, since names mislead both ways: ``g[T.b]``
    is ``g[b]``, while ``C(g, Poly).Linear`` changes with the number of levels. No column of `old`
    is given out twice.
    """
    if new is old:
        return list(range(len(new.names)))
    shared = {
        code: [level for level in levels.values if level in old.levelled[code].positions]
        for code, levels in new.levelled.items()
        if code in old.levelled
    }
    candidates: dict[Any, list[int]] = {}
    for position, (signature, _) in enumerate(_signatures(old, shared)):
        candidates.setdefault(signature, []).append(position)

    signatures = _signatures(new, shared)
    found: list[int | None] = [None] * len(signatures)
    for by_name in (True, False):
        for position, (signature, is_zero) in enumerate(signatures):
            # One level's column of zeros is not the heir of another's.
            if found[position] is not None or (is_zero and not by_name):
                continue
            for source in candidates.get(signature, ()):
                if not by_name or old.names[source] == new.names[position]:
                    found[position] = source
                    candidates[signature].remove(source)
                    break
    return found


def _signatures(layout: Layout, shared: dict[str, list[Any]]) -> list[tuple[Any, bool]]:
    """For each column, a key that only equal columns share, and whether it is surely zero."""
    signatures: list[tuple[Any, bool]] = []
    for block in layout.all_blocks:
        codings = {
            code: layout.levelled[code].on(shared.get(code, ()), reduced)
            for code, reduced in block.subterm
            if code in layout.levelled
        }
        for column in range(len(block.names)):
            parts = block.parts(column)
            key = frozenset(
                (
                    layout.factors[code].identity,
                    codings[code][j].tobytes() if code in codings else j,
                )
                for code, _, j in parts
            )
            is_zero = any(code in codings and not codings[code][j].any() for code, _, j in parts)
            signatures.append((key, is_zero))
    return signatures

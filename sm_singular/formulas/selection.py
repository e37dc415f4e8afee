"""Work out which terms and columns the user means."""

from collections.abc import Iterable, Sequence
from numbers import Integral

from .engine import Parsed, Term
from .layout import Layout, term_name
from .messages import listing, suggestion
from .syntax import Spelling
from .writing import write_terms


def find(layout: Layout, which: Iterable[str | int]) -> tuple[set[Term], set[int]]:
    """The whole terms and the single columns in `which`; a name that could be both is a term."""
    terms: set[Term] = set()
    columns: set[int] = set()
    width = len(layout.names)
    for item in which:
        if isinstance(item, str):
            for found in _find_name(layout, item):
                if isinstance(found, tuple):
                    terms.add(found)
                else:
                    columns.add(found)
        elif not isinstance(item, Integral) or isinstance(item, bool):
            raise TypeError(f"Expected the name of a term or column, or a position; got {item!r}.")
        elif -width <= item < width:
            columns.add(int(item) % width)
        else:
            raise ValueError(f"There is no column at position {item}; the design has {width}.")
    return terms, columns


def find_columns(layout: Layout, names: Iterable[str]) -> set[int]:
    """The positions of columns, by name."""
    positions = set()
    for name in names:
        position = _column(layout, name)
        if position is None:
            raise _unknown("column", name, layout.names)
        positions.add(position)
    return positions


def new_terms(layout: Layout, parsed: Parsed) -> tuple[list[Term], list[Spelling]]:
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


def parse_additions(layout: Layout, terms: str) -> Parsed:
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


def _find_name(layout: Layout, name: str) -> list[Term | int]:
    for term in layout.terms:
        if term_name(term) == name:
            return [term]
    if name in layout.names:
        return [layout.names.index(name)]
    known = list(dict.fromkeys([*map(term_name, layout.terms), *layout.names]))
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
        if match is not None:
            found.append(match)
        elif (position := _column(layout, written)) is not None:
            found.append(position)
        else:
            raise _unknown("term or column", written, known)
    return found


def _column(layout: Layout, name: str) -> int | None:
    if name in layout.names:
        return layout.names.index(name)
    # Spaces inside the brackets are part of a level: g[T.a b] is not g[T.ab].
    matches = [j for j, known in enumerate(layout.names) if _squeeze(known) == _squeeze(name)]
    return matches[0] if len(matches) == 1 else None


def _squeeze(name: str) -> str:
    head, bracket, tail = str(name).partition("[")
    return "".join(head.split()) + bracket + tail.rstrip()


def _unknown(noun: str, name: str, known: Sequence[str]) -> ValueError:
    hint = suggestion(str(name), known) or f" It has {listing(known) or 'none'}."
    return ValueError(f"The model has no {noun} {name!r}.{hint}")

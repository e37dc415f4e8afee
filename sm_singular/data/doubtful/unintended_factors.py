"""Warnings of a factor that was hardly meant, such as a column of dates.

Only the levels are read, so the cost does not grow with the number of rows.
"""

import re
from collections import Counter
from typing import NamedTuple

from ...errors import warn
from ...formulas import Design
from ...formulas.date_text import is_date
from ...formulas.levels import Levels
from ...messages import listing
from .spellings import Spellings, described

# A few doses such as "10 mg" and "20 mg" are a usual factor; from this many they are not.
_MANY_LEVELS = 6

# The same for counts beside a word, such as 4, 6, 8 and "rotary", or 1, 2 and "3+".
_MANY_COUNTS = 15

# This share of the levels must be numbers, or dates, for the column to count as such.
_MOST = 0.75

_SIGN, _CURRENCY = r"[-+\u2212\u2013]?", r"[$€£¥₹₩₽]|(?:USD|EUR|GBP|CHF|R\$|US\$)"
_QUANTITY = re.compile(
    rf"\(?(?P<before>{_SIGN}(?:{_CURRENCY})? ?{_SIGN})"
    r"(?P<number>\d+(?:[ '\u2019,.]\d{3})*(?:[.,]\d+)?|[.,]\d+)(?:[eE][-+]\d+)?"
    # Without a space, only a long or known unit is told from a label such as 12A or 3rd.
    r"(?P<unit> ?[%‰$€£¥°]\w?| (?:sq\.? |cu\.? |fl\.? |per )?[^\W\d][\w/.^]*|[a-z][^\W\d]{2,}|ha"
    r"|[kmcµμn]?[gm]\d?|[mdc][lL]|[kM]|ms|s|min|h|lbs?|oz|ft|in|mph|km/h|k?Wh?|[kMG]?Hz|[kMG]B)?\)?"
)


class _Finding(NamedTuple):
    """What is odd about a factor. An update repeats a finding only if it has new `keys`."""

    keys: frozenset[object]
    text: str


def warn_of_factors(design: Design | None, nobs: int, old: Design | None = None) -> None:
    """Warn of each factor without ``C()`` that looks like a slip, unless it did in `old` too."""
    before = {} if old is None else old.levels
    for code, levels in ({} if design is None else design.levels).items():
        earlier = before.get(code)
        if levels.is_wrapped or earlier is levels:
            continue
        if earlier is not None and levels.positions.keys() <= earlier.positions.keys():
            continue
        found, known = _finding(levels, nobs), earlier and _finding(earlier, nobs)
        if found and not (known and found.keys <= known.keys):
            own = levels.code
            warn(f"{own!r} {found.text}; or, if that is meant, write C({own}).")


def costly_factor(design: Design | None, nobs: float) -> str:
    """Return a sentence, for an error of too few rows, on a factor that may have used them up."""
    for levels in ({} if design is None else design.levels).values():
        found = None if levels.is_wrapped else _finding(levels, nobs)
        if found is not None:
            return f" {levels.code!r} {found.text}."
        if 2 * len(levels.values) > nobs:
            return f" {levels.code!r} has {len(levels.values):,} levels, each with a dummy."
    return ""


def _finding(levels: Levels, nobs: float) -> _Finding | None:
    # A categorical dtype, or a computed term, says that the user wants a factor.
    is_column = levels.code.startswith("Q(") or not re.search(r"\w\(|\.dt\.", levels.code)
    values = levels.values
    if is_column and levels.origin == "seen" and len(values) > 2:
        if sum(map(is_date, values)) >= _MOST * len(values):
            return _Finding(
                frozenset(["dates"]),
                f"holds dates, and each of its {len(values):,} dates is fitted as a level with a "
                "dummy of its own. For a trend, convert them to numbers, such as days: "
                "(pd.to_datetime(dates) - start).dt.days",
            )
        if found := _numbers(values, nobs):
            return found
    sets = Spellings.of(values).alike()
    return _Finding(frozenset().union(*sets), described(sets)) if sets else None


def _numbers(values: tuple[object, ...], nobs: float) -> _Finding | None:
    if len(values) < _MANY_LEVELS and 2 * len(values) <= nobs:
        return None
    texts = {v: " ".join(v.split()) for v in values if isinstance(v, str)}
    matches = {v: match for v, text in texts.items() if (match := _QUANTITY.fullmatch(text))}
    units = Counter(m["unit"].strip().lower() for m in matches.values() if m["unit"])
    # Many different words after the numbers make addresses or names, and not units.
    if len(matches) < _MOST * len(values) or len(units) > max(2, len(values) // 10):
        return None
    # Whole numbers as text are codes, unless something else among them made them text.
    others = [value for value in texts if value not in matches]
    dressed = [v for v in matches if not re.fullmatch(r"[-+]?\d+", texts[v])]
    if not dressed and all(re.fullmatch(r"[a-zA-Z]\d+|\d+[a-zA-Z]", v) for v in others):
        return None
    is_few = len(values) < _MANY_COUNTS and 2 * len(values) <= nobs
    if is_few and any(re.search(r"\w", value) for value in others):
        return None
    odd = others or dressed
    what = "other text among them" if others else "units or separators"
    return _Finding(
        frozenset(["numbers"]),
        f"holds numbers with {what} ({listing(odd[:3])}), and each of its {len(values):,} values "
        "is fitted as a level with a dummy of its own. Remove the text and use pd.to_numeric, or "
        "the decimal=, thousands= and na_values= of pd.read_csv",
    )

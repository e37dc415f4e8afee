"""Recognising dates that are written as text.

A warning needs text that is surely a date. Advice on text that is refused anyway may rest on a
likeness, such as "Q4 2020" or "due 3 May 21".
"""

import datetime
import re
from collections.abc import Iterable

import pandas as pd

_MONTHS = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH = rf"{_MONTHS}[a-z]*\.?"
_YEAR, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:[0-2]?\d|3[01])"
_DATE = re.compile(
    rf"(?:{_YEAR}([-/.]){_DAY}\1{_DAY}|{_DAY}([-/.]){_DAY}\2(?:{_YEAR}|\d\d)"
    rf"|{_DAY}\.?[- ]?{_MONTH}[- ]?(?:{_YEAR}|\d\d)|{_MONTH} {_DAY},? {_YEAR}"
    rf"|{_YEAR}[- ]?(?:Q[1-4]|[MW]\d\d?|{_MONTH})|{_YEAR}-(?:0\d|1[0-2])|{_MONTH}[- ]{_YEAR})"
    r"(?:[ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_LIKE_DATE = re.compile(
    r"\s*(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b"  # 31.12.2020 or 12/31/20
    r"|\s*(?:1[5-9]|2[01])\d\d(?:[-/][01]?\d(?!\d)|\.\d\d?\.\d|[- ]?[QMW]\d)"  # 2020-12, 2020Q4
    r"|\s*(?:\d\d?[-/]|Q\d\W?)\d{4}\b"  # 12/2020, Q4 2020
    rf"|(?=.*\d\d).*(?<![a-z]){_MONTHS}"  # 31 Dec 2020
    r"(?:r?uary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])",
    re.IGNORECASE,
)


def is_date(value: object) -> bool:
    """Whether a value is a date, or text that is wholly one."""
    if isinstance(value, str):
        return bool(_DATE.fullmatch(value.strip()))
    return isinstance(value, (datetime.date, pd.Period))


def advice_on_dates(cells: Iterable[object]) -> str:
    """How to parse the cells if most of them are dates as text, and otherwise nothing."""
    distinct = {cell for cell in cells if isinstance(cell, str)}
    dates = [found for cell in distinct if (found := _LIKE_DATE.match(cell))]
    if 2 * len(dates) <= len(distinct):
        return ""
    advice = "These are dates: parse them with pd.to_datetime"
    fields = [found for found in dates if found[1]]
    if not fields:
        return f"{advice}."
    mark, year = fields[0][2], "%Y" if len(fields[0][4]) == 4 else "%y"
    formats = [
        f"format={mark.join([*order, year])!r}"
        for order, month in ((["%d", "%m"], 3), (["%m", "%d"], 1))
        if all(int(found[month]) <= 12 for found in fields)
    ]
    doubt = " Day and month are ambiguous in them, so say which is first." * (len(formats) == 2)
    return f"{advice} and {' or '.join(formats) or 'a format='}.{doubt}"

"""How objects show themselves: as a line of text, and as a table in a notebook."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

# A longer or wider table shows only its ends.
_ROWS, _COLUMNS = 20, 10

# Without these classes, a notebook typesets what stands between two dollar signs.
_PLAIN = "tex2jax_ignore mathjax_ignore"

# statsmodels shows this many decimals, of numbers within this many powers of ten from 1.
_DECIMALS = 4

# The digits of a float, and those that a computed number can be trusted with.
_ALL_DIGITS, _SURE_DIGITS = 15, 12


class Overview(NamedTuple):
    """What an object shows: a title, some values by name, and perhaps a table. All is text."""

    title: str
    values: Mapping[str, object]
    table: pd.DataFrame | None = None
    #: The table's columns of an estimate, of its error, and of any other numbers in its units.
    estimates: Sequence[str] = ()

    def shown(self, rows: int | None) -> pd.DataFrame:
        """Return that many of the table's first and last rows, with the estimates as text."""
        assert self.table is not None
        table, names = self.table, list(self.estimates)
        if rows is not None and len(table) > 2 * rows:
            table = pd.concat([table.iloc[:rows], table.iloc[-rows:]])
        if not names:
            return table
        cells = [with_digits(list(map(_text, row)), row, row[1]) for row in table[names].to_numpy()]
        texts = ([row[j].replace("nan", "NaN") for row in cells] for j in range(len(names)))
        return table.assign(**dict(zip(names, texts, strict=True)))

    def as_lines(self) -> str:
        """Return the title, the table and the values, one below another."""
        rows = pd.get_option("display.max_rows")
        table = self.shown(rows).to_string(float_format=_text, max_rows=rows)
        return "\n".join([self.title, table, *(f"{k}: {_text(v)}" for k, v in self.values.items())])

    def listed(self) -> str:
        """Return the values as ``a=1, b=2``."""
        return ", ".join(f"{name}={_text(value)}" for name, value in self.values.items())

    def as_text(self) -> str:
        """Return the title and the values, in one line."""
        return f"<{self.title}: {self.listed()}>"

    def as_html(self) -> str:
        """Return the title, the values as a table of one row, and any table."""
        parts = [f"<p><b>{html.escape(self.title)}</b></p>"]
        if self.values:
            names, values = _cells("th", self.values), _cells("td", self.values.values())
            parts.append(
                '<table border="1" class="dataframe">'
                f"<thead>{names}</thead><tbody>{values}</tbody></table>"
            )
        if self.table is not None and not self.table.empty:
            table = self.shown(_ROWS)
            parts.append(table.to_html(float_format=_text, max_rows=_ROWS, max_cols=_COLUMNS))
        return f'<div class="{_PLAIN}">{"".join(parts)}</div>'


class Displayed:
    """The base of the classes whose `repr` and whose table in a notebook are their `_overview`."""

    def _overview(self) -> Overview:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._overview().as_text()

    def _repr_html_(self) -> str:
        return self._overview().as_html()


def _text(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        # Counts are held as floats, and are shown in full.
        return f"{number:.0f}" if number.is_integer() and abs(number) < 1e12 else f"{number:.4g}"
    return str(value)


def _cells(tag: str, values: Iterable[object]) -> str:
    return f"<tr>{''.join(f'<{tag}>{html.escape(_text(v))}</{tag}>' for v in values)}</tr>"


def with_digits(
    cells: Sequence[str], values: Sequence[float], error: float, share: float = 0.1
) -> list[str]:
    """Return the `cells` of an estimate and of any numbers in its units, with enough digits.

    All are written anew if one is rounded by that `share` of the estimate's standard `error`.
    Without an error, the limit is a tenth of the estimate, or `share` of 0.001 if it is
    exact or large.
    """
    size, allowed = abs(values[0]), share * error
    if not error > size / 10**_SURE_DIGITS:
        is_plain = math.isnan(error) and size < 10**_DECIMALS
        error, allowed = 0.0, size / 10 if is_plain else min(size / 10, share / 1000)
    pairs = list(zip(cells, values, strict=True))
    if not any(abs(float(cell) - float(value)) >= allowed > 0 for cell, value in pairs):
        return list(cells)
    return [_written(value, error) if 0 < abs(value) < math.inf else cell for cell, value in pairs]


def _written(value: float, error: float) -> str:
    """Write a number down to the second digit of its error, or else with four digits or more."""
    first = math.floor(math.log10(abs(value)))
    last = math.floor(math.log10(error)) - 1 if error else min(first - 3, -_DECIMALS)
    if -_DECIMALS <= first < _ALL_DIGITS:
        return f"{value:.{min(max(-last, _DECIMALS), _ALL_DIGITS - 1 - first)}f}"
    return f"{value:.{min(max(first - last, 3), _ALL_DIGITS - 1)}e}"

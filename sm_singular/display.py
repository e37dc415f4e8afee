"""How objects show themselves: as a line of text, and as a table in a notebook."""

import html
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

# A longer or wider table shows only its ends.
_ROWS, _COLUMNS = 20, 10

# Without these classes, a notebook typesets what stands between two dollar signs.
_PLAIN = "tex2jax_ignore mathjax_ignore"


class Overview(NamedTuple):
    """What an object shows: a title, some values by name, and perhaps a table. All is text."""

    title: str
    values: Mapping[str, object]
    table: pd.DataFrame | None = None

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
            parts.append(self.table.to_html(float_format=_text, max_rows=_ROWS, max_cols=_COLUMNS))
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

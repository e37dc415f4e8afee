"""Tables in which every cell and title is text.

statsmodels escapes nothing in HTML and CSV, and only some cells and characters in LaTeX.
Here a table holds plain text, and each format escapes a copy as it is written.
"""

import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy

import numpy as np
from statsmodels.iolib.table import Cell, SimpleTable
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..display import Displayed, Overview, with_digits
from ..linalg.arrays import Floats

# No replacement uses math mode, since SimpleTable turns every "$$" into a space.
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
        "\r": " ",
    }
)

_NUMBER = re.compile(r"\s*[+-]((\d+\.?\d*|\.\d+)(e[+-]?\d+)?%?|inf|nan)\s*", re.IGNORECASE)


def latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    return text.translate(_LATEX)


def html_text(text: str) -> str:
    """Escape text for HTML."""
    return html.escape(text, quote=False)


def csv_text(rows: Iterable[Sequence[str]], delimiter: str = ",") -> str:
    """Return rows as CSV in which a spreadsheet finds no formula."""
    lines = []
    for row in rows:
        out = io.StringIO()
        # The writer quotes just those line breaks that are in its terminator.
        csv.writer(out, delimiter=delimiter, lineterminator="\r\n").writerow(
            text if _NUMBER.fullmatch(text) else _as_text(text) for text in row
        )
        lines.append(out.getvalue().removesuffix("\r\n"))
    return "\n".join(lines)


def _as_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would evaluate."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _csv_field(cell: Cell) -> str:
    text = str(cell.data).strip()
    # A name such as "-1" is text, though it reads as a number.
    return _as_text(text) if cell.datatype in ("stub", "header") else text


def coefficient_cells(cells: Sequence[str], values: Sequence[float]) -> list[str]:
    """Keep the digits in a row of a coefficient, its error, its test and its interval."""
    # The limit is a whole error, so that ordinary rows stay as statsmodels prints them.
    own = with_digits([*cells[:2], *cells[4:6]], [*values[:2], *values[4:6]], values[1], 1.0)
    return [*own[:2], *cells[2:4], *own[2:], *cells[6:]]


class TextTable(SimpleTable):
    """A `SimpleTable` that escapes its cells and title in every format."""

    @classmethod
    def of(cls, table: SimpleTable) -> "TextTable":
        """Take over the rows and formats of `table`."""
        new = cls([], title=table.title)
        new.output_formats = table.output_formats
        new.extend(table)
        for row in new:
            row.table = new
        return new

    def add_column(self, header: str, cells: Sequence[str]) -> None:
        """Append a column to a table that has one header row."""
        self[0].append(Cell(header, "header", self[0]))
        for row, text in zip(self[1:], cells, strict=True):
            row.append(Cell(text, 0, row))

    def keep_digits(self, numbers: Floats) -> None:
        """Write anew those rows of a table of coefficients that have lost digits of `numbers`."""
        for (_, *row), values in zip(self[1:], numbers, strict=True):
            texts = coefficient_cells([cell.data for cell in row], values)
            for cell, text in zip(row, texts, strict=True):
                cell.data = text

    @property
    def width(self) -> int:
        """The length of a line of plain text."""
        widths = self.get_colwidths("txt")
        return sum(widths) + len(self.output_formats["txt"]["colsep"]) * (len(widths) - 1)

    def widened(self, width: int) -> "TextTable":
        """Return the table with its first column padded until a line of text is `width` long."""
        first, *others = self.get_colwidths("txt")
        self.output_formats["txt"]["colwidths"] = [first + width - self.width, *others]
        # A table remembers its widths once they are read.
        return TextTable.of(self)

    def _escaped(self, escape: Callable[[str], str]) -> "TextTable":
        table = deepcopy(self)
        table.title = escape(self.title or "")
        for row in table:
            for cell in row:
                if isinstance(cell.data, str):
                    cell.data = escape(cell.data)
        return table

    def as_html(self, **fmt_dict: object) -> str:
        """Return the table as HTML."""
        return SimpleTable.as_html(self._escaped(html_text), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        """Return the table as a LaTeX tabular."""
        table = self._escaped(latex_text)
        for row in table:
            # The line break before the row would take these as its own arguments.
            if str(row[0].data).lstrip().startswith(("[", "*")):
                row[0].data = "{}" + row[0].data
        return SimpleTable.as_latex_tabular(table, center, **{"replacements": {}, **fmt_dict})

    def as_csv(self, **fmt_dict: object) -> str:
        """Return the table as CSV, quoted where needed; ``colsep`` sets the delimiter."""
        rows = [[_csv_field(cell) for cell in row] for row in self]
        return csv_text(
            [[self.title], *rows] if self.title else rows, str(fmt_dict.get("colsep", ","))
        )


class Contrast(Displayed, ContrastResults):
    """statsmodels' results of a test, with the text of their table escaped in every format."""

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> TextTable | str:
        """Return the table of a t test, or the line of text of a joint test."""
        found = super().summary(xname, alpha, title)
        if not isinstance(found, SimpleTable):
            return found
        table = TextTable.of(found)
        table.keep_digits(self.summary_frame(alpha=alpha).to_numpy())
        return table

    def _overview(self) -> Overview:
        if self.effect is not None:
            table = self.summary_frame()
            return Overview("Test of each constraint", {}, table, list(table.columns[[0, 1, 4, 5]]))
        statistic, p = float(np.squeeze(self.statistic)), float(self.pvalue)
        if self.distribution == "F":
            values = {"F": statistic, "df": self.df_num, "df_denom": self.df_denom}
            return Overview("F test", {**values, "p": p})
        return Overview("Wald test", {"chi2": statistic, "df": self.df_denom, "p": p})

    def __repr__(self) -> str:
        return f"{ContrastResults}\n{self}"


class TermTests(Displayed, WaldTestResults):
    """statsmodels' results of `wald_test_terms`, which show as a table in a notebook."""

    def _overview(self) -> Overview:
        return Overview("Wald tests of the terms", {}, self.summary_frame())

    __repr__ = WaldTestResults.__str__

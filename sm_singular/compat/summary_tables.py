"""statsmodels' summary classes, with every cell, title and note treated as text.

statsmodels escapes nothing in HTML and CSV, and only some cells and characters in LaTeX.
Here the objects hold plain text, and each format escapes a copy as it is written.
"""

import csv
import html
import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import Cell, SimpleTable
from statsmodels.iolib.tableformatting import fmt_latex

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


def _latex(text: str) -> str:
    return text.translate(_LATEX)


def _html(text: str) -> str:
    return html.escape(text, quote=False)


def _csv(rows: Iterable[Sequence[str]], delimiter: str = ",") -> str:
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return out.getvalue().removesuffix("\n")


def _with_notes(body: str, gap: str, notes: str) -> str:
    return body + gap + notes if notes else body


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
        return SimpleTable.as_html(self._escaped(_html), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        """Return the table as a LaTeX tabular."""
        table = self._escaped(_latex)
        for row in table:
            # The line break before the row would take these as its own arguments.
            if str(row[0].data).lstrip().startswith(("[", "*")):
                row[0].data = "{}" + row[0].data
        return SimpleTable.as_latex_tabular(table, center, **{"replacements": {}, **fmt_dict})

    def as_csv(self, **fmt_dict: object) -> str:
        """Return the table as CSV, quoted where needed; ``colsep`` sets the delimiter."""
        rows = [[str(cell.data).strip() for cell in row] for row in self]
        return _csv([[self.title], *rows] if self.title else rows, str(fmt_dict.get("colsep", ",")))


class Summary(summary.Summary):
    """What `summary` returns: statsmodels' class, with text escaped in every format."""

    def add_table(self, table: SimpleTable) -> TextTable:
        """Append a table, and return it as it is held."""
        self.tables.append(TextTable.of(table))
        return self.tables[-1]

    def align(self) -> None:
        """Give the tables one width in plain text."""
        width = max(table.width for table in self.tables)
        self.tables[:] = [table.widened(width) for table in self.tables]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Return the summary as plain text, with the notes wrapped to the tables."""
        body = summary.summary_return(self.tables, "text")
        width = len(body.rpartition("\n")[2])
        notes = (
            textwrap.fill(note, width, subsequent_indent="    ", break_on_hyphens=False)
            for note in self._notes()
        )
        return _with_notes(body, "\n\n", "\n".join(notes))

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = "<br/>".join(map(_html, self._notes()))
        return _with_notes(summary.summary_return(self.tables, "html"), "<br/><br/>", notes)

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        notes = " \\newline\n ".join(map(_latex, self._notes()))
        return _with_notes(summary.summary_return(self.tables, "latex"), "\n\n", notes)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        notes = _csv([note] for note in self._notes())
        return _with_notes(summary.summary_return(self.tables, "csv"), "\n\n", notes)


class Summary2(summary2.Summary):
    """What `summary2` returns: statsmodels' class, with text escaped in every format."""

    def _text_tables(self) -> list[TextTable]:
        pairs = zip(self.tables, self.settings, strict=True)
        return [_frame_table(frame, **settings) for frame, settings in pairs]

    def as_html(self) -> str:
        """Return the summary as HTML."""
        body = "\n".join(table.as_html() for table in self._text_tables())
        return _with_notes(body, "<br/>\n", "<br/>\n".join(map(_html, self.extra_txt)))

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table, with `label` as its key for references."""
        lines = [
            r"\begin{table}",
            rf"\caption{{{_latex(self.title or '')}}}",
            rf"\label{{{label}}}",
            "\n\n".join(table.as_latex_tabular() for table in self._text_tables()),
            r"\end{table}",
        ]
        notes = " \\newline \n".join(map(_latex, self.extra_txt))
        return _with_notes("\n".join(lines), "\n\\bigskip\n", notes)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        parts = [_csv([[self.title]])] if self.title else []
        parts += [table.as_csv() for table in self._text_tables()]
        return _with_notes("\n".join(parts), "\n\n", _csv([note] for note in self.extra_txt))


def _frame_table(
    frame: pd.DataFrame, index: bool, header: bool, float_format: str, align: str
) -> TextTable:
    """Lay out one of the tables of a `Summary2` under its settings."""
    cells = [
        [float_format % value if pd.api.types.is_number(value) else str(value) for value in row]
        for row in frame.itertuples(index=False)
    ]
    return TextTable(
        cells,
        headers=list(map(str, frame.columns)) if header else None,
        stubs=list(map(str, frame.index)) if index else None,
        ltx_fmt={**fmt_latex, "data_aligns": align, "header_align": align},
    )

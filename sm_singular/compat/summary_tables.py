"""statsmodels' summary classes, with every cell, title and note treated as text."""

import copy
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_latex

from ..display import with_digits
from ..inference.tables import TextTable, coefficient_cells, csv_text, html_text, latex_text

#: The header of the first column in the table of V's parameters.
V_PARAM = "V param"

_DEFAULT_FORMAT = "%.4f"


def parameter_cells(cells: Sequence[str], values: Sequence[float]) -> list[str]:
    """Keep the digits in a row of one of V's parameters, and any interval."""
    reach = min((abs(end - values[0]) for end in values[1:] if np.isfinite(end)), default=np.nan)
    return with_digits(cells, values, reach / 2)


def _with_notes(body: str, gap: str, notes: str) -> str:
    return body + gap + notes if notes else body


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
        notes = "<br/>".join(map(html_text, self._notes()))
        return _with_notes(summary.summary_return(self.tables, "html"), "<br/><br/>", notes)

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        notes = " \\newline\n ".join(map(latex_text, self._notes()))
        # statsmodels would add the rows to the first table, and cut its own to the shortest.
        joined = TextTable([], title=self.tables[0].title)
        joined.output_formats = self.tables[0].output_formats
        joined.extend(row for table in self.tables for row in table)
        return _with_notes(joined.as_latex_tabular(), "\n\n", notes)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        notes = csv_text([note] for note in self._notes())
        return _with_notes(summary.summary_return(self.tables, "csv"), "\n\n", notes)


class Summary2(summary2.Summary):
    """What `summary2` returns: statsmodels' class, with text escaped in every format."""

    def _shown(self) -> list[pd.DataFrame]:
        """Return the tables, as text where the default format must not lose their digits."""
        shown = list(self.tables)
        for i, (frame, settings) in enumerate(zip(self.tables, self.settings, strict=True)):
            # Users may edit the tables, so one is known by its columns and its numbers.
            is_coefficients = list(frame.columns[:2]) == ["Coef.", "Std.Err."]
            count = 6 if is_coefficients else frame.shape[1] * (V_PARAM in frame.columns[:1])
            is_whole = 0 < count == frame.iloc[:, :count].select_dtypes(float).shape[1]
            if is_whole and settings["float_format"] == _DEFAULT_FORMAT:
                keep = coefficient_cells if is_coefficients else parameter_cells
                rows = frame.itertuples(index=False)
                cells = [keep(_formatted(row, _DEFAULT_FORMAT), row) for row in rows]
                shown[i] = pd.DataFrame(cells, frame.index, frame.columns)
        return shown

    def _text_tables(self) -> list[TextTable]:
        pairs = zip(self._shown(), self.settings, strict=True)
        return [_frame_table(frame, **settings) for frame, settings in pairs]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        shown = copy.copy(self)
        shown.tables = self._shown()
        return summary2.Summary.as_text(shown)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        body = "\n".join(table.as_html() for table in self._text_tables())
        return _with_notes(body, "<br/>\n", "<br/>\n".join(map(html_text, self.extra_txt)))

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table, with `label` as its key for references."""
        lines = [
            r"\begin{table}",
            rf"\caption{{{latex_text(self.title or '')}}}",
            rf"\label{{{label}}}",
            "\n\n".join(table.as_latex_tabular() for table in self._text_tables()),
            r"\end{table}",
        ]
        notes = " \\newline \n".join(map(latex_text, self.extra_txt))
        return _with_notes("\n".join(lines), "\n\\bigskip\n", notes)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        parts = [csv_text([[self.title]])] if self.title else []
        parts += [table.as_csv() for table in self._text_tables()]
        return _with_notes("\n".join(parts), "\n\n", csv_text([note] for note in self.extra_txt))


def _formatted(row: Sequence[object], float_format: str) -> list[str]:
    return [float_format % value if pd.api.types.is_number(value) else str(value) for value in row]


def _frame_table(
    frame: pd.DataFrame, index: bool, header: bool, float_format: str, align: str
) -> TextTable:
    """Lay out one of the tables of a `Summary2` under its settings."""
    return TextTable(
        [_formatted(row, float_format) for row in frame.itertuples(index=False)],
        headers=list(map(str, frame.columns)) if header else None,
        stubs=list(map(str, frame.index)) if index else None,
        ltx_fmt={**fmt_latex, "data_aligns": align, "header_align": align},
    )

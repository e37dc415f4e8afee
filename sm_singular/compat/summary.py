"""The two summaries, in statsmodels' layout."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params
from statsmodels.tools.validation import bool_like, float_like

from .summary_notes import SummaryNotes
from .summary_tables import Summary, Summary2

#: Labels and their values. For None, statsmodels fills in the value.
Header = dict[str, str | None]

_NOT_SLIM = (
    "Date:",
    "Time:",
    "Df Residuals:",
    "Df Model:",
    "Scale:",
    "Log-Likelihood:",
    "AIC:",
    "BIC:",
)

# The label of each residual statistic, its key, and its format in `summary`.
_DIAGNOSTICS = (
    ("Omnibus:", "omni", "#6.3f"),
    ("Prob(Omnibus):", "omnipv", "#6.3f"),
    ("Skew:", "skew", "#6.3f"),
    ("Kurtosis:", "kurtosis", "#6.3f"),
    ("Durbin-Watson:", "dw", "#8.3f"),
    ("Jarque-Bera (JB):", "jb", "#8.3f"),
    ("Prob(JB):", "jbpv", "#8.3g"),
)
_MARK_HEADER = "note"
_NO_COLUMNS = "No Model Parameters"


class SummaryMethods(SummaryNotes):
    """`summary` and `summary2`.

    A subclass changes both through `_summary_ranks`, `_summary_marks` and `_summary_notes`.
    """

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """Summarize the fit, with its method and ranks.

        Coefficients that are exact or not estimable are marked in a further column.

        Parameters
        ----------
        yname : str, optional
            The name of the response.
        xname : list of str, optional
            A name for each coefficient.
        title : str, optional
        alpha : float
            The significance level of the confidence intervals.
        slim : bool
            Whether to shorten the header and leave out the residual diagnostics.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        alpha, slim = float_like(alpha, "alpha"), bool_like(slim, "slim", strict=True)
        yname, xname = self._summary_names(yname, xname)
        if title is None:
            title = f"{type(self.model).__name__} Regression Results"
        smry = Summary()

        def add_header(left: Header, right: Header, title: str) -> None:
            sides = [_rows(side, max(len(left), len(right))) for side in (left, right)]
            smry.add_table(summary.summary_top(self, title, *sides, yname=yname, xname=xname))

        left, right = self._summary_left(), self._summary_right()
        if slim:
            left = {label: left[label] for label in left if label not in _NOT_SLIM}
            right = {label: right[label] for label in right if label not in _NOT_SLIM}
        add_header(left, right, str(title))

        table = smry.add_table(
            summary.summary_params(self, yname, xname, alpha, self.use_t)
            if xname
            # statsmodels' table for this case has one cell, which breaks its LaTeX.
            else SimpleTable([[""] * 6], stubs=[_NO_COLUMNS], txt_fmt=fmt_params)
        )
        if any(marks := self._summary_marks()):
            table.add_column(_MARK_HEADER, marks)

        statistics = {} if slim else self._residual_statistics
        smallest = self.eigenvals[-1] if len(self.eigenvals) else np.nan
        self.diagn = {"condno": self.condition_number, "mineigval": smallest}
        self.diagn.update({key: value for key, value in statistics.items() if key != "dw"})
        if statistics:
            rows = [(label, format(statistics[key], spec)) for label, key, spec in _DIAGNOSTICS]
            rows.append(("Cond. No.", f"{self.condition_number:#8.3g}"))
            add_header(dict(rows[:4]), dict(rows[4:]), "")

        smry.align()
        smry.add_extra_txt(_numbered(self._summary_notes(slim)))
        return smry

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarize the fit in tables that are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha : optional
            As for `summary`.
        float_format : str
            The format of the numbers in the table of coefficients.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        alpha = float_like(alpha, "alpha")
        yname, xname = self._summary_names(yname, xname)
        smry = Summary2()
        smry.add_title(None if title is None else str(title), self)

        named = {"Dependent Variable:": yname, "Method:": self.method.upper()}
        smry.add_dict({**summary2.summary_model(self), **named, **self._summary_ranks()})
        # statsmodels writes all the tables in the format of the first.
        smry.settings[0]["float_format"] = float_format

        if xname:
            table = summary2.summary_params(self, xname=xname, alpha=alpha, use_t=self.use_t)
            if any(marks := self._summary_marks()):
                table[_MARK_HEADER.title()] = marks
            smry.add_df(table, float_format=float_format)
        else:
            smry.add_array([[_NO_COLUMNS]], align="l")

        if statistics := self._residual_statistics:
            rows = {label: f"{statistics[key]:.3f}" for label, key, _ in _DIAGNOSTICS}
            smry.add_dict({**rows, "Condition No.:": f"{self.condition_number:.0f}"})
        for line in _numbered(self._summary_notes(slim=False)):
            smry.add_text(line)
        return smry

    def _summary_names(self, yname: Any, xname: Any) -> tuple[str, list[str]]:
        if xname is None:
            xname = self.model.exog_names
        names = [xname] if isinstance(xname, str) else [str(name) for name in xname]
        if len(names) != len(self.params):
            raise ValueError(
                f"xname has {len(names)} names. Give one for each of the {len(self.params)} "
                "coefficients."
            )
        return str(self.model.endog_names if yname is None else yname), names

    def _summary_left(self) -> Header:
        """Return the left half of the header of `summary`."""
        return {
            "Dep. Variable:": None,
            "Model:": None,
            "Method:": self.method.upper(),
            "Date:": None,
            "Time:": None,
            "No. Observations:": f"{self.nobs:6.0f}",
            "Df Residuals:": f"{self.df_resid:6.0f}",
            "Df Model:": f"{self.df_model:6.0f}",
            "Covariance Type:": self.cov_type,
            "Scale:": f"{self.scale:#8.5g}",
        }

    def _summary_right(self) -> Header:
        """Return the right half of the header of `summary`."""
        kind = "" if self.k_constant else " (uncentered)"
        return {
            f"R-squared{kind}:": f"{self.rsquared:#8.3f}",
            f"Adj. R-squared{kind}:": f"{self.rsquared_adj:#8.3f}",
            "F-statistic:": f"{self.fvalue:#8.4g}",
            "Prob (F-statistic):": f"{self.f_pvalue:#6.3g}",
            "Log-Likelihood:": None,
            "AIC:": f"{self.aic:#8.4g}",
            "BIC:": f"{self.bic:#8.4g}",
            **self._summary_ranks(),
        }

    def _summary_ranks(self) -> dict[str, str]:
        """Return the rows that close the header of both summaries."""
        return {
            "Rank of X:": str(self.rank_exog),
            "Rank of V:": str(self.rank_V),
            "Rank of [X V]:": str(self.rank_joint),
        }

    def _summary_notes(self, slim: bool) -> list[str]:
        """Return the notes of both summaries, each as one line of plain text."""
        residuals = [] if slim else self._residual_notes(self._residual_statistics)
        return [*self._fit_notes(), *self._coefficient_notes(), *residuals]

    @cached_property
    def _residual_statistics(self) -> dict[str, float]:
        """The residual diagnostics; empty if the rows went before they were measured."""
        return {} if self._sample.stored is None else self._measure_residuals()

    def _before_removing_data(self) -> None:
        super()._before_removing_data()
        self._residual_statistics  # noqa: B018


def _rows(header: Header, length: int) -> list[tuple[str, list[str] | None]]:
    """Return half of a header as statsmodels takes it, padded to `length` rows."""
    rows = [(label, None if text is None else [text]) for label, text in header.items()]
    return [*rows, *[(" ", [" "])] * (length - len(rows))]


def _numbered(notes: list[str]) -> list[str]:
    return ["Notes:", *(f"[{number}] {note}" for number, note in enumerate(notes, 1))]

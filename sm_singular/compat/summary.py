"""The two summaries, in statsmodels' layout."""

from collections.abc import Sequence

import numpy as np
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.tools.validation import float_like

from .summary_notes import Details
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


def first_summary(
    results: RegressionResults,
    details: Details,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    """Return what the results' `summary` does."""
    alpha, statistics = float_like(alpha, "alpha"), details.statistics or {}
    yname, xname = _names(results, yname, xname)
    if title is None:
        title = f"{type(results.model).__name__} Regression Results"
    smry = Summary()

    def add_header(left: Header, right: Header, title: str) -> None:
        sides = [_rows(side, max(len(left), len(right))) for side in (left, right)]
        smry.add_table(summary.summary_top(results, title, *sides, yname=yname, xname=xname))

    left, right = _left(results), {**_right(results), **details.ranks}
    if details.statistics is None:
        left = {label: left[label] for label in left if label not in _NOT_SLIM}
        right = {label: right[label] for label in right if label not in _NOT_SLIM}
    add_header(left, right, str(title))

    table = smry.add_table(
        summary.summary_params(results, yname, xname, alpha, results.use_t)
        if xname
        # statsmodels' table for this case has one cell, which breaks its LaTeX.
        else SimpleTable([[""] * 6], stubs=[_NO_COLUMNS], txt_fmt=fmt_params)
    )
    if any(details.marks):
        table.add_column(_MARK_HEADER, details.marks)

    smallest = results.eigenvals[-1] if len(results.eigenvals) else np.nan
    results.diagn = {"condno": results.condition_number, "mineigval": smallest}
    results.diagn.update({key: value for key, value in statistics.items() if key != "dw"})
    if statistics:
        rows = [(label, format(statistics[key], spec)) for label, key, spec in _DIAGNOSTICS]
        rows.append(("Cond. No.", f"{results.condition_number:#8.3g}"))
        add_header(dict(rows[:4]), dict(rows[4:]), "")

    smry.align()
    smry.add_extra_txt(_numbered(details.notes))
    return smry


def second_summary(
    results: RegressionResults,
    details: Details,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    """Return what the results' `summary2` does."""
    alpha = float_like(alpha, "alpha")
    yname, xname = _names(results, yname, xname)
    smry = Summary2()
    smry.add_title(None if title is None else str(title), results)

    named = {"Dependent Variable:": yname, "Method:": results.method.upper()}
    smry.add_dict({**summary2.summary_model(results), **named, **details.ranks})
    # statsmodels writes all the tables in the format of the first.
    smry.settings[0]["float_format"] = float_format

    if xname:
        table = summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t)
        if any(details.marks):
            table[_MARK_HEADER.title()] = details.marks
        smry.add_df(table, float_format=float_format)
    else:
        smry.add_array([[_NO_COLUMNS]], align="l")

    if statistics := details.statistics:
        rows = {label: f"{statistics[key]:.3f}" for label, key, _ in _DIAGNOSTICS}
        smry.add_dict({**rows, "Condition No.:": f"{results.condition_number:.0f}"})
    for line in _numbered(details.notes):
        smry.add_text(line)
    return smry


def _names(
    results: RegressionResults, yname: str | None, xname: Sequence[str] | None
) -> tuple[str, list[str]]:
    if xname is None:
        xname = results.model.exog_names
    names = [xname] if isinstance(xname, str) else [str(name) for name in xname]
    if len(names) != len(results.params):
        raise ValueError(
            f"xname has {len(names)} names. Give one for each of the {len(results.params)} "
            "coefficients."
        )
    return str(results.model.endog_names if yname is None else yname), names


def _left(results: RegressionResults) -> Header:
    return {
        "Dep. Variable:": None,
        "Model:": None,
        "Method:": results.method.upper(),
        "Date:": None,
        "Time:": None,
        "No. Observations:": f"{results.nobs:6.0f}",
        "Df Residuals:": f"{results.df_resid:6.0f}",
        "Df Model:": f"{results.df_model:6.0f}",
        "Covariance Type:": results.cov_type,
        "Scale:": f"{results.scale:#8.5g}",
    }


def _right(results: RegressionResults) -> Header:
    kind = "" if results.k_constant else " (uncentered)"
    return {
        f"R-squared{kind}:": f"{results.rsquared:#8.3f}",
        f"Adj. R-squared{kind}:": f"{results.rsquared_adj:#8.3f}",
        "F-statistic:": f"{results.fvalue:#8.4g}",
        "Prob (F-statistic):": f"{results.f_pvalue:#6.3g}",
        "Log-Likelihood:": None,
        "AIC:": f"{results.aic:#8.4g}",
        "BIC:": f"{results.bic:#8.4g}",
    }


def _rows(header: Header, length: int) -> list[tuple[str, list[str] | None]]:
    """Return half of a header as statsmodels takes it, padded to `length` rows."""
    rows = [(label, None if text is None else [text]) for label, text in header.items()]
    return [*rows, *[(" ", [" "])] * (length - len(rows))]


def _numbered(notes: list[str]) -> list[str]:
    return ["Notes:", *(f"[{number}] {note}" for number, note in enumerate(notes, 1))]

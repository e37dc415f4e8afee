"""The two summaries, in statsmodels' layout, with this package's ranks, marks and notes."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.stats.stattools import durbin_watson, jarque_bera, omni_normtest
from statsmodels.tools.validation import float_like

from ..inference import v_params
from ..inference.fit import Fit
from ..limits import MatrixTooLargeError
from ..messages import listing
from ..tolerances import QR_RESIDUE
from .summary_tables import V_PARAM, Summary, Summary2, parameter_cells

#: Labels and their values. For None, statsmodels fills in the value.
Header = dict[str, str | None]
Names = Sequence[str] | None

_NOT_SLIM = (
    "Date:",
    "Time:",
    "Df Residuals:",
    "Df Model:",
    "Scale:",
    "Likelihood:",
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
_NO_COLUMNS = "No Model Parameters"
EXACT = "exact"
NOT_ESTIMABLE = "not estimable"

#: How the warning begins that results give for the likelihood of an updated REML fit.
HELD_LIKELIHOOD = "After an update, llf, aic and bic"

# The names that statsmodels gives the statistics in ``results.diagn``.
_STATISTICS = ("jb", "jbpv", "skew", "kurtosis", "omni", "omnipv", "dw")

# The omnibus test is not defined for fewer residuals.
_OMNIBUS_ROWS = 8

# Where statsmodels' summaries start to warn of collinearity.
_SMALL_EIGENVALUE = 1e-10
_LARGE_CONDITION = 1000


class Details:
    """Results, with what this package adds to statsmodels' summaries of them.

    The residuals' `statistics` are None for a slim summary, and empty if there are no rows.
    """

    def __init__(self, results: RegressionResults, statistics: dict[str, float] | None) -> None:
        fit: Fit = results._fit
        self.results = results
        self.statistics = statistics
        marks = coefficient_marks(fit)
        counts = {"X": fit.rank_exog, "V": fit.rank_V, "[X V]": fit.rank_joint}
        #: The rows that close the header.
        self.ranks = {f"Rank of {name}:": str(count) for name, count in counts.items()}
        #: Each is one line of plain text.
        self.notes = _fit_notes(results, fit) + _coefficient_notes(results, marks)
        #: Which one `llf` is.
        self.likelihood = "REML" if fit.is_reml else "ML"
        #: The further columns of the coefficients' table.
        self.columns: dict[str, list[str]] = {}
        factors = fit.sample.factors
        if factors is not None:
            self.ranks["Within R-squared:"] = f"{results.rsquared_within:#8.3f}"
            self.notes.append(_absorbed_note(fit, factors.names, NOT_ESTIMABLE in marks))
        if statistics is not None:
            self.notes += _residual_notes(fit, statistics)
        if fit.is_reml:
            self.notes += ["The REML likelihood, AIC and BIC compare only fits of the same design."]
        if fit.has_own_df and fit.use_t:
            self.columns["df"] = [f"{value:.1f}" for value in v_params.df_coef(fit)]
        if fit.estimate is not None:
            self.likelihood += ", V held" * fit.estimate.is_held
            self.ranks["V estimated by:"] = "REML" if fit.options.by_reml else "ML"
            self.notes += _estimate_notes(fit)
        if any(marks):
            self.columns["note"] = marks


def coefficient_marks(fit: Fit) -> list[str]:
    """Return the mark of each coefficient; empty for an ordinary one."""
    structure = fit.solution.structure
    return np.select([structure.known, ~structure.estimable], [EXACT, NOT_ESTIMABLE], "").tolist()


@contextmanager
def _likelihood_labelled() -> Iterator[None]:
    """Read the likelihood without its warning, for a table that says which it is."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", HELD_LIKELIHOOD)
        yield


def first_summary(
    details: Details, yname: str | None, xname: Names, title: str | None, alpha: float
) -> Summary:
    """Return what the results' `summary` does."""
    results = details.results
    statistics = details.statistics or {}
    alpha = float_like(alpha, "alpha")
    yname, xname = _names(results, yname, xname)
    if title is None:
        title = f"{type(results.model).__name__} Regression Results"
    smry = Summary()

    def add_header(left: Header, right: Header, title: str) -> None:
        sides = [_rows(side, max(len(left), len(right))) for side in (left, right)]
        smry.add_table(summary.summary_top(results, title, *sides, yname=yname, xname=xname))

    left = {**_left(results), "Likelihood:": details.likelihood}
    with _likelihood_labelled():
        right = {**_right(results), **details.ranks}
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
    numbers = results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)
    table.keep_digits(np.column_stack(numbers))
    for header, column in details.columns.items():
        table.add_column(header, column)
    if results._fit.estimate is not None:
        frame = _estimate_table(results._fit, alpha)
        cells = [parameter_cells([f"{v:10.4g}" for v in row], row) for row in frame.to_numpy()]
        smry.add_table(SimpleTable(cells, list(frame), list(frame.index), txt_fmt=fmt_params))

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
    details: Details, yname: str | None, xname: Names, title: str | None, alpha: float, fmt: str
) -> Summary2:
    """Return what the results' `summary2` does."""
    results = details.results
    alpha = float_like(alpha, "alpha")
    yname, xname = _names(results, yname, xname)
    smry = Summary2()
    smry.add_title(None if title is None else str(title), results)

    named = {"Dependent Variable:": yname, "Method:": results.method.upper()}
    with _likelihood_labelled():
        header = summary2.summary_model(results)
    smry.add_dict({**header, **named, "Likelihood:": details.likelihood, **details.ranks})
    # statsmodels writes all the tables in the format of the first.
    smry.settings[0]["float_format"] = fmt

    if xname:
        table = summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t)
        table = table.assign(**details.columns).rename(columns={"note": "Note"})
        smry.add_df(table, float_format=fmt)
    else:
        smry.add_array([[_NO_COLUMNS]], align="l")
    if results._fit.estimate is not None:
        smry.add_df(_estimate_table(results._fit, alpha), float_format=fmt)

    if details.statistics:
        rows = {label: f"{details.statistics[key]:.3f}" for label, key, _ in _DIAGNOSTICS}
        smry.add_dict({**rows, "Condition No.:": f"{results.condition_number:.0f}"})
    for line in _numbered(details.notes):
        smry.add_text(line)
    return smry


def _estimate_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return V's parameters, with their intervals unless an update has held them."""
    table = v_params.values(fit).to_frame(V_PARAM)
    if fit.maximum is not None:
        table[[f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]] = v_params.intervals(fit, alpha)
    return table


def _estimate_notes(fit: Fit) -> list[str]:
    assert fit.estimate is not None
    notes = []
    if fit.maximum is None:
        notes.append(
            "V's parameters were estimated before an update, and are taken as known. refit() "
            "estimates them again."
        )
    if fit.inflation is not None:
        notes.append("The standard errors have Kenward and Roger's adjustment.")
        if fit.sample.absorbed is not None:
            notes.append("It does not reach the absorbed effects, so there is no overall F test.")
    if fit.satterthwaite is not None and fit.use_t:
        notes.append(f"The t and F tests have {fit.ddf_title} degrees of freedom.")
    if fit.sample.family is not None:
        notes += fit.sample.family.notes()
    if fit.estimate.on_boundary:
        notes.append(f"The estimate of {listing(fit.estimate.on_boundary)} is at a limit.")
    if not fit.estimate.converged:
        notes.append("The search for V's parameters has not settled.")
    return notes


def _names(results: RegressionResults, yname: str | None, xname: Names) -> tuple[str, list[str]]:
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
        "Log-Likelihood:": f"{results.llf:#8.5g}",
        "AIC:": f"{results.aic:#8.4g}",
        "BIC:": f"{results.bic:#8.4g}",
    }


def _rows(header: Header, length: int) -> list[tuple[str, list[str] | None]]:
    """Return half of a header as statsmodels takes it, padded to `length` rows."""
    rows = [(label, None if text is None else [text]) for label, text in header.items()]
    return [*rows, *[(" ", [" "])] * (length - len(rows))]


def _numbered(notes: list[str]) -> list[str]:
    return ["Notes:", *(f"[{number}] {note}" for number, note in enumerate(notes, 1))]


def residual_statistics(results: RegressionResults) -> dict[str, float]:
    """Return the statistics of the noisy rows of `wresid`; NaN where they are rounding."""
    table = results._sample.table
    fitted = table.variances() < np.inf
    resid, endog = np.abs(results.resid[fitted]), np.abs(table.endog()[fitted])
    if results._fit.ssr == 0 or resid.max() <= QR_RESIDUE * endog.max():
        return dict.fromkeys(_STATISTICS, np.nan)
    try:
        noisy = results.wresid[table.noisy()[: table.n]]
    except MatrixTooLargeError:
        # A tall map has more rows than the data, which serve where it cannot be made square.
        noisy = table.transform(results.resid)[table.noisy()]
    with warnings.catch_warnings():
        # SciPy warns of small samples and of equal values; NaN in the table says enough.
        warnings.simplefilter("ignore")
        # No statistic depends on the scale, and fourth powers could overflow.
        noisy = noisy / np.abs(noisy).max()
        omnibus = omni_normtest(noisy) if len(noisy) >= _OMNIBUS_ROWS else (np.nan, np.nan)
        normality = jarque_bera(noisy) if len(noisy) > 1 else (np.nan,) * 4
        values = (*normality, *omnibus, durbin_watson(noisy))
    return dict(zip(_STATISTICS, map(float, values), strict=True))


def _fit_notes(results: RegressionResults, fit: Fit) -> list[str]:
    notes = []
    if not fit.sample.k_constant:
        notes.append(
            "R² is computed without centering (uncentered) since the model does not contain "
            "a constant."
        )
    notes.append(" ".join(results.cov_kwds["description"].split()))
    if fit.sandwich is not None and np.isnan(results.bse[fit.solution.structure.estimable]).any():
        notes.append(
            "The residuals cannot show a standard error that is nan: there are too few of them, or "
            "the coefficient depends on what one row or cluster fits alone."
        )
    if results.rsquared < 0 and fit.solution.structure.exact.rank and fit.df_resid:
        notes.append("R² is negative because exact relations bind the fit and not its baseline.")
    if fit.df_resid == 0:
        notes.append("There are no residual degrees of freedom to estimate the scale from.")
    if fit.options.constraints is not None:
        count = len(fit.options.constraints[0])
        notes.append(
            f"The fit is under {count} linear constraint{'s' * (count != 1)}. Constraints "
            "count as exact rows in the ranks."
        )
    if fit.solution.misfit:
        notes.append(
            "The response is inconsistent with the exact relations, by a distance of "
            f"{fit.solution.misfit:.3g}. It was projected on them, and this is the fit of "
            "the projected data."
        )
    return notes


def _absorbed_note(fit: Fit, names: Sequence[object], spanned: bool) -> str:
    rank = fit.rank_exog - fit.solution.structure.design.rank
    note = (
        f"The effects of {', '.join(map(str, names))} are absorbed, with rank {rank:,}. The "
        "ranks, the degrees of freedom, R² and F count them."
    )
    return note + " A regressor that they span is not estimable." * spanned


def _coefficient_notes(results: RegressionResults, marks: list[str]) -> list[str]:
    notes = []
    if EXACT in marks:
        notes.append(f"{EXACT}: relations that hold without error fix this coefficient.")
    if NOT_ESTIMABLE in marks:
        notes.append(
            f"{NOT_ESTIMABLE}: X does not determine this coefficient. The value shown is from "
            "the solution of least norm, and has a meaning only within an estimable function."
        )
    elif len(results.eigenvals) and results.eigenvals[-1] < _SMALL_EIGENVALUE:
        notes.append(
            f"The smallest eigenvalue is {results.eigenvals[-1]:.3g}. X has full rank, but this "
            "might indicate strong multicollinearity or badly scaled data."
        )
    elif results.condition_number > _LARGE_CONDITION:
        notes.append(
            f"The condition number is large, {results.condition_number:.3g}. This might indicate "
            "that there are strong multicollinearity or other numerical problems."
        )
    return notes


def _residual_notes(fit: Fit, statistics: dict[str, float]) -> list[str]:
    if not statistics:
        return ["The residual diagnostics are left out, since these results hold no rows."]
    if np.isnan(statistics["dw"]):
        return ["The fit is perfect, so there are no residuals to diagnose."]
    if fit.rank_V < fit.nobs:
        return [
            f"V is singular. The residual diagnostics use its {fit.rank_V:,} independent whitened "
            "residuals, which can depend on the form in which a correlated V was given."
        ]
    return []

"""`anova_lm` and `compare_fits`: tables of the terms of one fit, and of several fits."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from .errors import warn
from .estimation.em.slots import Groups
from .estimation.likelihood_ratio import DIFFERENT_DESIGNS, maximum_of, same_design
from .inference.fit import Fit
from .inference.hypotheses.anova_tables import table_of_fits, table_of_terms
from .inference.hypotheses.nesting import require_nested, require_one_support
from .inference.robust.cov_types import HC_TYPES, read_scale
from .messages import listing
from .regression_results import SingularGLSResults

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}
_TESTS = ("F", "Chisq", None)


def anova_lm(
    *results: RegressionResults,
    typ: int | str = 1,
    test: str | None = "F",
    scale: float | None = None,
    robust: str | None = None,
) -> pd.DataFrame:
    """Return the analysis of variance of one fit, or of nested fits, for any V and any X.

    The tables are laid out as those of statsmodels' ``anova_lm``. Each line compares two
    models: `sum_sq` is the difference of their `ssr`, and `df` that of their `df_resid`.

    Parameters
    ----------
    *results : SingularGLSResults
        One fit, whose terms are tested; without a formula each column is a term. Or several
        of the same y and V, each nested in the next. All but one may come from statsmodels.
    typ : {1, 2, 3, "I", "II", "III"}
        A term is tested after those before it; after all that do not contain it; or after
        all others.
    test : {"F", "Chisq", None}
        For one fit, the statistics follow its `cov_type` and `ddf`.
    scale : float, optional
        For several fits: the variance to test against, by default the last one's `scale`.
    robust : {"hc0", "hc1", "hc2", "hc3"}, optional
        For one fit: replaces its `cov_type`.

    Returns
    -------
    DataFrame
        A line with no degree of freedom has a statistic of NaN. `sum_sq` is infinite where
        exact relations rule out the smaller of the two models, and NaN where they rule out both.
        Where V was estimated, a last column ``df_denom`` has the denominator's df of each F.

    Warns
    -----
    InvalidTestWarning
        If a test of type 3 depends on the reference level of another factor.
    """
    fits = [getattr(each, "_results", each) for each in results]
    ours = [fit for fit in fits if isinstance(fit, SingularGLSResults)]
    if not ours:
        raise TypeError("anova_lm needs the results of a SingularGLS fit. Pass at least one.")
    if typ not in _TYPES:
        raise ValueError(f"typ is {typ!r}. Use {listing(_TYPES)}.")
    if test not in _TESTS:
        raise ValueError(f"test is {test!r}. Use {listing(_TESTS)}.")
    if len(fits) > 1:
        if _TYPES[typ] != 1 or robust is not None:
            raise ValueError("typ and robust belong to the table of one fit. Leave them out.")
        scale = None if scale is None else read_scale(scale)
        return table_of_fits([ours[0]._comparable(fit) for fit in fits], test, scale)
    if scale is not None:
        raise ValueError("scale belongs to several fits. For one, use cov_type='fixed scale'.")
    fit = ours[0]
    if robust is not None:
        if str(robust).upper() not in HC_TYPES:
            raise ValueError(f"robust is {robust!r}. Use 'hc0', 'hc1', 'hc2' or 'hc3'.")
        fit = fit.get_robustcov_results(robust)
    return table_of_terms(fit._fit, _TYPES[typ], test)


def compare_fits(fits: Mapping[Hashable, RegressionResults]) -> pd.DataFrame:
    """Tabulate the likelihoods and information criteria of fits of one y, nested or not.

    All are on one likelihood: that by which any V was estimated, and otherwise the full one,
    unless a fit asked for REML. As in R's nlme, the parameters are the free coefficients, absorbed
    ones included, those of V, and the scale unless it is known. So the figures of a fit with a
    known V may differ from its own `llf` and `aic`, which follow statsmodels.

    Parameters
    ----------
    fits : dict
        From names to results. All but one may come from statsmodels' OLS, WLS or GLS.

    Returns
    -------
    DataFrame
        A row for each fit, with ``llf``, ``n_params``, ``aic`` and ``bic``. The name of the
        columns is "ML" or "REML". BIC counts `rank_V` observations, or under REML `df_resid`.

    Raises
    ------
    ValueError
        If the fits differ in their rows, y or V's exact relations; if some V were estimated by ML
        and some by REML; if REML meets different designs; or if an update holds an estimate of V.

    Warns
    -----
    InvalidTestWarning
        If results hold no rows to check, unless they are nested under one V, and not by REML.
    """
    if not isinstance(fits, Mapping):
        raise TypeError("compare_fits takes a dict from names to results: {'AR': res, ...}.")
    results = {name: getattr(each, "_results", each) for name, each in fits.items()}
    ours = {name: each for name, each in results.items() if isinstance(each, SingularGLSResults)}
    if not ours:
        raise TypeError("compare_fits needs the results of a SingularGLS fit. Pass at least one.")
    solved, host = {}, next(iter(ours.values()))
    for name, given in fits.items():
        with _naming(name):
            solved[name] = ours[name]._fit if name in ours else host._comparable(given)
    reml = _is_restricted(ours)
    (first, reference), *others = solved.items()
    for name, fit in others:
        with _naming(first, name):
            require_one_support(reference, fit)
            if reml and not _same_residuals(reference, fit):
                raise ValueError(f"{DIFFERENT_DESIGNS}, or give both the same terms and coding.")
        has_rows = None not in (reference.sample.stored, fit.sample.stored)
        if not has_rows and (reml or not (_contains(reference, fit) or _contains(fit, reference))):
            warn(
                f"Without the rows, it could not be checked that {listing([first, name])} have the "
                f"same y and exact relations{', and the same X' * reml}. They compare only if so.",
                InvalidTestWarning,
            )
    rows = []
    for name, fit in solved.items():
        llf, count = maximum_of(fit, reml)
        if name in ours and ours[name].history and fit.maximum is None:
            # iterative_fit has estimated a block, which takes in the scale.
            rank = Groups(fit.sample).start_rank()
            count = fit.n_free + rank * (rank + 1) // 2
        penalty = np.log((fit.df_resid if reml else fit.rank_V) or np.nan)
        rows.append((llf, count, 2 * count - 2 * llf, penalty * count - 2 * llf))
    columns = pd.Index(["llf", "n_params", "aic", "bic"], name="REML" if reml else "ML")
    return pd.DataFrame(rows, pd.Index(list(solved)), columns)


@contextmanager
def _naming(*names: Hashable) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"compare_fits cannot compare {listing(names)}. {error}") from None


def _contains(full: Fit, restricted: Fit, same_V: bool = True) -> bool:
    """Say whether one fit's data give the other, on some of its columns."""
    with suppress(ValueError):
        require_nested(full, restricted, same_V)
        return True
    return False


def _is_restricted(results: Mapping[Hashable, SingularGLSResults]) -> bool:
    """Say which likelihood the estimates of V have maximised, and refuse if it is not just one."""
    by_reml: dict[bool, list[Hashable]] = {}
    for name, each in results.items():
        if each._fit.maximum is not None or each.history:
            by_reml.setdefault(not each.history and each._fit.is_reml, []).append(name)
        elif each._fit.estimate is not None or each._holds_estimated_block:
            raise ValueError(
                f"{listing([name])} holds V's parameters from before an update, so its likelihood "
                "is no maximum. Call refit() on it first."
            )
        if each.converged is not None and not each.converged:
            warn(
                f"The estimate of V in {listing([name])} has not converged, so its likelihood may "
                "be too low. Call refit() on it first.",
                ConvergenceWarning,
            )
    if len(by_reml) > 1:
        raise ValueError(
            f"V was estimated by REML in {listing(by_reml[True])}, and by ML in "
            f"{listing(by_reml[False])}. Fit them all with the same reml."
        )
    return next(iter(by_reml), any(each._fit.is_reml for each in results.values()))


def _same_residuals(first: Fit, second: Fit) -> bool:
    """Say whether two fits have the same columns, and alike constraints and absorbed effects."""
    if not same_design(first, second):
        return False
    if all(f.options.constraints is None and f.sample.absorbed is None for f in (first, second)):
        return True
    return _contains(first, second, same_V=False)

"""`anova_lm`: the analysis of variance of one fit, or of nested fits."""

import pandas as pd
from statsmodels.regression.linear_model import RegressionResults

from .inference.hypotheses.anova_tables import table_of_fits, table_of_terms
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

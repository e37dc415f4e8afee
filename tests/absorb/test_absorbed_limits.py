"""What has no value, or would leave the effects out, with absorbed factors."""

import numpy as np
import pandas as pd
import pytest
from absorb_cases import FORMULA, close, panel
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import PartiallyVariantGLS, fit_chunks, glm_singular


def test_the_model_does_not_predict_without_the_effects():
    data = panel().dropna()
    absorbed = glm_singular(FORMULA, data, absorb="firm").fit()
    with pytest.raises(NotImplementedError, match=r"unlike results\.predict"):
        absorbed.model.predict(absorbed.params)
    pooled = glm_singular(FORMULA, data).fit()
    close(pooled.model.predict(pooled.params), pooled.fittedvalues)


@pytest.mark.parametrize("exact_in_firm", [1, 2])
def test_within_r_squared_needs_a_model_of_the_effects_alone(exact_in_firm):
    data = panel().dropna()
    data.loc[data.index[data.firm == "f02"][:exact_in_firm], "v"] = 0.0
    whole = glm_singular(FORMULA, data, V="v", absorb="firm").fit()
    chunked = fit_chunks(FORMULA, [data[i::3] for i in range(3)], V="v", absorb="firm")
    expected = np.nan
    if exact_in_firm == 1:
        expected = 1 - whole.ssr / glm_singular("y ~ C(firm)", data, V="v").fit().ssr
    close([whole.rsquared_within, chunked.rsquared_within], [expected] * 2)
    assert "Within R-squared" in str(whole.summary())


@pytest.mark.parametrize("kind", ["int64", "float64", "datetime64[ns]"])
def test_a_level_that_comes_in_two_types_is_reported(kind):
    data = panel().dropna()
    year = data.year + 1900
    text = year.astype(str) + ("-01-01" if kind.startswith("date") else "")
    old, new = data.assign(year=text)[:30], data.assign(year=text.astype(kind))[30:]
    for fit in (
        lambda: fit_chunks(FORMULA, [old, new], absorb="year"),
        lambda: glm_singular(FORMULA, pd.concat([old, new]), absorb="year"),
        lambda: PartiallyVariantGLS.from_formula(FORMULA, old, groups="year").fit().add_obs(new),
    ):
        with pytest.warns(ValueWarning, match="both as text and as a number or date"):
            fit()
    with pytest.raises(ValueError, match="text is never equal"):
        glm_singular(FORMULA, old, absorb="year").fit().add_obs(new)
    distinct = [old.assign(year="early"), new]
    assert len(fit_chunks(FORMULA, distinct, absorb="year").absorbed_effects["year"]) == (
        new.year.nunique() + 1
    )

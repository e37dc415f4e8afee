"""What has no value, or would leave the effects out, with absorbed factors."""

import numpy as np
import pytest
from absorb_cases import FORMULA, close, panel

from sm_singular import fit_chunks, glm_singular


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

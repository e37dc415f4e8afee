"""Which likelihood `llf` is, and which of them may be compared."""

import pickle

import numpy as np
import pandas as pd
import pytest
from estimation_cases import FORMS, fit, panel, written_llf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning, ValueWarning

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    Spatial,
    Unstructured,
    Variances,
    fit_chunks,
    glm_singular,
)

from shared_data import r_data

DATA = panel(30, 5)[2:].assign(pair=lambda d: d.g // 2)


@pytest.mark.parametrize("V", [None, "w", ARMA(ar=[0.5], time="t", groups="g")])
def test_reml_for_a_known_V(V):
    res, plain = fit(DATA, V, reml=True), fit(DATA, V)
    sigma = np.ones(len(DATA)) if V is None else res.model.sigma
    arguments = DATA.y, res.model.exog, sigma if sigma.ndim == 2 else np.diag(sigma)
    assert res.llf == pytest.approx(written_llf(*arguments, reml=True), rel=1e-12)
    assert plain.llf == pytest.approx(written_llf(*arguments, reml=False), rel=1e-12)
    assert (fit(DATA, V, reml=False).aic, *res.bse) == (plain.aic, *plain.bse)
    for each, restricted in ((res, True), (plain, False)):
        for summary in (each.summary(), each.summary2()):
            assert "Likelihood:  " in str(summary)
            assert ("REML" in str(summary)) == restricted
    assert res.drop_obs([5]).llf == pytest.approx(fit(DATA.drop(5), V, reml=True).llf)
    assert fit(DATA, V, "y ~ x + arm + I(x - arm)", reml=True).llf == pytest.approx(res.llf)


def test_designs_are_compared_by_the_full_likelihood_with_a_warning():
    smaller, plain, res = fit(DATA, "w", "y ~ x"), fit(DATA, "w"), fit(DATA, "w", reml=True)
    for call in (
        lambda r: r.compare_lr_test(smaller),
        lambda r: r.drop1().aic,
        lambda r: r.add1("z").bic,
        lambda r: r.stepwise().params,
    ):
        with pytest.warns(InvalidTestWarning, match="takes the full one"):
            assert_allclose(call(res), call(plain))


def test_the_criteria_of_gls():
    # nlme's gls(yield ~ 0 + variety, Wheat2): logLik, AIC and BIC, as nlme.R prints them.
    res = fit(
        r_data("nlme", "Wheat2").rename(columns={"yield": "y"}), None, "y ~ 0 + variety", reml=True
    )
    assert_allclose([res.llf, res.aic, res.bic], [-620.3709, 1354.742, 1532.808], atol=1e-3)


@pytest.mark.parametrize("absorb", [["g"], ["g", "t"]])
def test_reml_counts_absorbed_effects(absorb):
    res = glm_singular("y ~ x", DATA, V="w", absorb=absorb).fit(reml=True)
    dummies = fit(DATA, "w", "y ~ 0 + x + " + " + ".join(f"C({a})" for a in absorb), reml=True)
    assert_allclose([res.llf, res.bic], [dummies.llf, dummies.bic])
    gone = glm_singular("y ~ x", DATA, V="w", absorb=absorb).fit(reml=True)
    gone.remove_data()
    assert pickle.loads(pickle.dumps(gone)).aic == res.aic
    serial = glm_singular("y ~ x", DATA, V=FORMS["ar1"], absorb=absorb).fit()
    plain = glm_singular("y ~ x", DATA, absorb=absorb).fit(reml=True)
    assert serial.compare_lr_test(plain)[0] == pytest.approx(2 * (serial.llf - plain.llf))


def test_reml_without_the_rows():
    model = fit_chunks("y ~ x", [DATA[:50], DATA[50:]], V="w", absorb="g").model
    assert model.fit(reml=True).llf == pytest.approx(fit(DATA, "w", "y ~ x + C(g)", reml=True).llf)


@pytest.mark.parametrize("V", [FORMS["ar1"], Components(known="w")])
def test_an_explicit_reml_lasts_through_an_update(V):
    res = fit(DATA, V, reml=True)
    with pytest.warns(ValueWarning, match=r"restricted likelihood .* refit\(\)"):
        assert res.add_regressors("z").drop_regressors("z").llf == pytest.approx(res.llf)
    by_ml = fit(DATA, V, reml=False)
    assert by_ml.add_regressors("z").drop_regressors("z").llf == pytest.approx(by_ml.llf)


def serial(*orders, groups="g"):
    return ARMA(*orders, time="t", groups=groups)


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        (Variances("arm") * Exchangeable("g"), Grouped("g"), 1),
        (Variances("t") * serial(1), Variances("t"), 1),
        (serial(2, 1), serial(0, 1), 2),
        (serial(1), ARMA(ar=[0.3], time="t", groups="g"), 1),
        (Spatial("t", nugget=None, groups="g"), serial(1), 1),
        (Unstructured("t", "g"), Grouped("g", "1 + t"), 11),
        (Grouped("g", "1 + t"), Components(Grouped("g"), Grouped("g", "0 + t")), 1),
        (Components(Grouped("g"), Grouped("pair")), Exchangeable("g"), 1),
        (Components(Grouped("g"), known="w"), Components(known="w"), 1),
        (Variances(power_of="w"), "w", 1),
    ],
)
@pytest.mark.usefixtures("no_survey")
def test_special_cases(larger, smaller, df):
    data = DATA.assign(y=3 * DATA.y)
    full, restricted = fit(data, larger), fit(data, smaller, reml=True)
    statistic, _, found = full.compare_lr_test(restricted)
    assert_allclose([statistic, found], [2 * (full.llf - restricted.llf), df], atol=1e-5)


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        (serial(2), ARMA(1, groups="arm")),
        (serial(2), ARMA(1, time="w", groups="g")),
        (Unstructured("t", "g"), Exchangeable("pair")),
        (Unstructured("t", "g"), Variances("arm")),
        (Variances("t") * serial(1), Variances("arm")),
        (Grouped("g", "1 + t"), Grouped("pair")),
        (Grouped("g", "1 + t"), "w"),
        (Components(Grouped("g"), known="w"), Variances(power_of="w", power=0)),
    ],
)
@pytest.mark.usefixtures("no_survey")
def test_forms_that_are_not_nested(larger, smaller):
    with pytest.raises(ValueError, match="V is no special case of this fit's\\. Compare"):
        fit(DATA, larger).compare_lr_test(fit(DATA, smaller))


def test_nesting_that_cannot_be_checked():
    full, restricted = fit(DATA, serial(2)), fit(DATA, serial(1))
    expected = full.compare_lr_test(restricted)
    restricted.remove_data()
    with pytest.warns(InvalidTestWarning, match="could not be checked"):
        assert full.compare_lr_test(restricted) == expected


def test_parameters_that_are_not_identified_are_not_counted():
    V = Components(Grouped("g"), Grouped("arm"))
    with pytest.warns(
        ConvergenceWarning, match="standard errors and tests of 'Intercept', 'arm'\\."
    ):
        full = pickle.loads(pickle.dumps(fit(DATA, V)))
    plain = fit(DATA, None)
    assert_allclose(
        full.compare_lr_test(plain), fit(DATA, Grouped("g")).compare_lr_test(plain), 1e-5
    )
    with pytest.warns(ConvergenceWarning, match="V_params are arbitrary\\. There"):
        glm_singular("y ~ x", DATA, V=Grouped("g"), absorb="g").fit()


def test_a_parameter_that_has_no_effect_only_at_the_estimate_still_counts():
    g, k = np.divmod(np.arange(60), 6)
    data = pd.DataFrame({"y": np.random.default_rng(38).normal(size=60), "g": g, "k": k})
    with pytest.warns(ConvergenceWarning):
        full = glm_singular("y ~ k", data, V=ARMA(1, 1, time="k", groups="g")).fit()
    assert full.compare_lr_test(glm_singular("y ~ k", data).fit())[2] == 2

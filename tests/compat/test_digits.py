"""Very large and very small numbers keep their digits wherever a fit is shown."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from sm_singular import ARMA, Grouped, SingularGLS, glm_singular

NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


def shown(res):
    found = res.summary(), res.summary2()
    texts = [text for s in found for text in (str(s), s.as_html(), s.as_latex(), s.as_csv())]
    return [*texts, res._repr_html_()]


def measured(values, errors):
    """Return a fit with just these coefficients and standard errors."""
    model = SingularGLS(values, np.eye(len(values)), np.square(errors))
    return model.fit(cov_type="fixed scale", cov_kwds={"scale": 1})


def test_coordinates_can_be_read():
    res = measured(
        [12046.5808, -4649394.0826, 4353160.0645, 46.5808, 3e-7], [6e-3, 6e-3, 0, 0, 1e-8]
    )
    for text in shown(res):
        expected = {"12046.5808", "-4649394.0826", "4353160.0645", "46.5808"}
        assert expected <= set(NUMBER.findall(text))
        assert re.search(r"3(\.000)?e-07", text)
    for text in shown(res)[:-1]:
        assert {"12046.5690", "-4649394.0708", "0.0060"} <= set(NUMBER.findall(text))
    assert len({len(line) for line in str(res.summary()).partition("\n\n")[0].splitlines()}) == 1
    assert_allclose(res.summary2().tables[1]["Coef."], res.params, rtol=1e-15)
    assert "3.000e-07" not in str(res.summary2(float_format="%.2f"))
    assert "-4649394.0826" in summary_col([res]).as_text()


def test_tests_and_estimates_keep_their_digits():
    res = measured([5412345.678] * 70, [2e-3] * 70)
    for table in res.t_test(np.eye(70)), res.delta_method(lambda b: b):
        for text in repr(table), table._repr_html_():
            assert {"5412345.6780", "5412345.6741", "5412345.6819"} <= set(NUMBER.findall(text))
    assert "..." in repr(table) and "\n69 " in repr(table)


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_no_number_is_rounded_by_its_standard_error(kind):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(60) * 10.0 ** rng.integers(-20, 20, 60)
    res = measured(values, np.abs(values) * 10 ** rng.uniform(-10, 1, 60))
    rows = [line.split(",") for line in getattr(res, kind)().as_csv().splitlines()]
    printed = np.array([row[1:7] for row in rows if re.fullmatch(r"x\d+", row[0])], float)
    expected = np.column_stack([res.params, res.bse, res.conf_int()])
    assert (np.abs(printed[:, [0, 1, 4, 5]] - expected) < res.bse[:, None]).all()


def test_large_numbers_with_large_errors_stay_as_in_statsmodels():
    data = sm.datasets.longley.load_pandas()
    X = sm.add_constant(data.exog)
    ours, theirs = SingularGLS(data.endog, X).fit(), sm.OLS(data.endog, X).fit()
    assert str(ours.summary().tables[1]) == str(theirs.summary().tables[1])
    assert re.search(r"const +-3482258\.634\d +890420\.383\d ", str(ours.summary2()))


def test_the_parameters_of_V():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(60) // 6, "e": rng.standard_normal(60)})
    data["y"] = 1e-4 * (data.e + 2 * rng.standard_normal(10)[data.g])
    res = glm_singular("y ~ 1", data, V=Grouped("g")).fit()
    for each in res, res.drop_obs(0):
        for text in shown(each)[:-1]:
            printed = np.array(NUMBER.findall(text), float)
            assert all(np.isclose(printed, value, 1e-3, 0).any() for value in res.V_params)
    data = pd.DataFrame({"g": np.arange(600) // 2, "e": rng.standard_normal(600)})
    res = glm_singular("I(np.sin(g) + e / 300) ~ 1", data, V=ARMA(1, groups="g")).fit()
    assert 0.99995 < float(res.summary().tables[2][1][1].data) < 1


def test_the_tables_of_summary2_may_be_edited():
    found = measured([3e-7], [1e-8]).summary2()
    found.tables[1] = found.tables[1].iloc[:, :3]
    assert "30.0000" in str(found)

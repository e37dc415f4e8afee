"""Factors that were hardly meant, rows of totals, and files that were misread."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import PartiallyVariantGLS, SingularGLS, fit_chunks

rng = np.random.default_rng(3)
DATA = pd.DataFrame(rng.uniform(1, 9, (12, 2)).round(2), columns=["y", "x"]).assign(
    step=[0, 0, 0, 1, 1, 1] * 2
)
DAYS = pd.date_range("2020-01-28", periods=12)
fit = smf.glm_singular

ROUTES = {
    "formula": lambda term, data: fit(f"y ~ {term}", data),
    "chunks": lambda term, data: fit_chunks(f"y ~ {term}", [data[:5], data[5:-1], data[-1:]]),
    "constant": lambda term, data: PartiallyVariantGLS.from_formula(
        f"y ~ {term}", data, groups="step"
    ),
    "varying": lambda term, data: PartiallyVariantGLS.from_formula("y ~ x", data, term, "step"),
    "add_regressors": lambda term, data: fit("y ~ 1", data).fit().add_regressors(term),
}


def with_level(odd, usual="north"):
    return [usual, "south"] * 5 + [odd, "south"]


DOUBTFUL = [
    (with_level("North"), "differ only.*'North', 'north'"),
    (with_level("north "), "differ only.*'north '"),
    (with_level("north."), "differ only"),
    (with_level("nor\u200bth"), "differ only"),
    (with_level("New\xa0 York", "New York"), "differ only"),
    (with_level("Zu\u0308rich", "Z\xfcrich"), r"differ only.*u0308"),
    (pd.Categorical(with_level("NORTH")), "differ only"),
    ([f"{k} kg" for k in range(12)], "units.*'0 kg'"),
    ([f"{k % 6}.5kg" for k in range(12)], "units"),
    ([f"{k},5 %" for k in range(12)], "units"),
    ([f"${k},000" for k in range(1, 13)], "units"),
    ([f"{k} 250,5" for k in range(1, 13)], "separators"),
    ([*map(str, range(11)), "unknown"], r"other text among them \('unknown'\)"),
    (DAYS, "12 dates"),
    (DAYS.date, "12 dates"),
    (DAYS.to_period("D"), "12 dates"),
    *((DAYS.strftime(f), "12 dates") for f in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y")),
    (with_level("\uff2e\uff39", "NY"), "differ only"),
]


@pytest.mark.parametrize(("values", "text"), DOUBTFUL)
def test_a_doubtful_factor_is_named_and_fitted_as_before(values, text):
    data = DATA.assign(odd=values)
    with pytest.warns(ValueWarning, match=rf"'odd' .*{text}.*write C\(odd\)") as caught:
        got = fit("y ~ odd", data).fit()
    assert [each.filename for each in caught] == [__file__]
    assert_allclose(got.params, fit("y ~ C(odd)", data).fit().params)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("values", "text"), [DOUBTFUL[6], DOUBTFUL[7], DOUBTFUL[13]])
def test_each_route_warns_once(route, values, text):
    with pytest.warns(ValueWarning, match=text) as caught:
        ROUTES[route]("odd", DATA.assign(odd=values))
    assert len(caught) == 1
    ROUTES[route]("C(odd)", DATA.assign(odd=values))


@pytest.mark.parametrize("route", ["formula", "chunks", "constant", "varying"])
def test_a_new_spelling_warns_when_it_is_added(route):
    data = DATA.assign(odd=with_level("North"))
    res = ROUTES[route]("odd", data[:10])
    with pytest.warns(ValueWarning, match="'North', 'north'") as caught:
        res = (res if route == "chunks" else res.fit()).add_obs(data[10:])
    assert len(caught) == 1
    assert res.add_obs(data[:1].assign(odd="east")).nobs == 13


@pytest.mark.parametrize(
    "values",
    [
        ["10 mg", "20 mg", "40 mg"] * 4,
        ["AA", "Aa", "aa"] * 4,
        ["A+", "A-", "A"] * 4,
        ["1 12", "11 2", "x"] * 4,
        ["1st", "2nd", "3rd", "4th", "5th", "6th"] * 2,
        ["3", "4", "5", "6", "8", "rotary"] * 2,
        [f"{k:05}" for k in range(12)],
        [*map(str, range(11)), "10A"],
        [f"T{k}" for k in range(12)],
        [f"{k}-{k + 4}" for k in range(0, 60, 5)],
        pd.Categorical(DAYS),
    ],
)
def test_usual_factors_get_no_warning(values):
    assert len(fit("y ~ g", DATA.assign(g=values)).exog_names) == len(set(values))


@pytest.mark.parametrize("name", ["grunfeld", "statecrime", "longley", "stackloss", "copper"])
def test_published_data_get_no_warning(name):
    data = getattr(sm.datasets, name).load_pandas().data.reset_index()
    response, *terms = data.columns[::-1]
    assert fit(f"{response} ~ {' + '.join(terms)}", data).fit().nobs == len(data)


def with_total(data=DATA, caption="Total"):
    rows = data.assign(region=list("abc" * 4)[: len(data)])
    return pd.concat([rows, data.sum().to_frame().T.assign(region=caption)], ignore_index=True)


@pytest.mark.parametrize("route", ["formula", "chunks", "constant"])
@pytest.mark.parametrize("term", ["x", "np.log(x)", "1", "x + region"])
def test_a_row_of_totals(route, term):
    with pytest.warns(ValueWarning, match=r"row 12, with 'Total' in 'region'.* total .*'y'.*iloc"):
        ROUTES[route](term, with_total())
    ROUTES[route]("x + C(region)", with_total())


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit("y ~ x", with_total(caption="Europe").astype({"y": np.float32})),
        lambda: fit("y ~ x", with_total(DATA[:3], None)),
        lambda: fit("y ~ x", with_total(DATA - 4).set_index("region")),
        lambda: fit("y ~ x", with_total(DATA / 7 - 0.6, None)),
        lambda: fit("y ~ x", with_total(DATA * 7.7, None).round(1).reindex(range(15))),
        lambda: fit("y ~ x", DATA).fit().add_obs(with_total()),
        lambda: fit_chunks("y ~ x", [DATA]).add_obs(with_total()),
        lambda: SingularGLS(with_total().y.to_numpy(), with_total().x.to_numpy()),
    ],
)
def test_totals_in_other_forms(call):
    with pytest.warns(ValueWarning, match="is the total of the others"):
        call()


def test_a_total_that_v_accounts_for_gets_no_warning():
    summing = np.vstack([np.eye(12), np.ones(12)])
    for V in (summing @ summing.T, [1] * 12 + [0], [1] * 12 + [np.inf]):
        assert fit("y ~ 0 + x", with_total(), V=V).fit().df_resid > 0


@pytest.mark.parametrize(
    "y", [[1, 2, 3], [1, 2, 3, 6], 2.0 ** np.arange(20), [0, 0, 1, 0, 0, 0, 1], [3, -2, 4, -3, 2]]
)
def test_a_sum_by_chance_gets_no_warning(y):
    assert fit("y ~ x", {"y": y, "x": np.arange(len(y)) % 2}).fit().nobs == len(y)


@pytest.mark.parametrize("route", ["formula", "chunks", "constant"])
@pytest.mark.parametrize(
    ("title", "written", "options"),
    [
        ("", {"sep": ";", "decimal": ","}, "sep=';'"),
        ("", {"sep": "\t"}, r"sep='\\t'"),
        ("", {"sep": " "}, r"sep='\\\\s\+'"),
        ("Yields\n", {}, "title.*header=1 "),
        ("Yields,,\n\nin tons,,\n", {}, "title.*header=2 "),
        ("Yields\n", {"sep": ";"}, "header=1, sep=';'"),
        ("", {"header": False}, "no header"),
    ],
)
def test_a_misread_file_says_so(title, written, options, route):
    data = pd.read_csv(io.StringIO(title + DATA.to_csv(index=False, **written)))
    with pytest.raises(ValueError, match=options):
        ROUTES[route]("x", data)


@pytest.mark.parametrize("route", ["formula", "chunks", "constant", "varying"])
def test_an_empty_column_is_named(route):
    unused = {"south": np.nan, "response": np.nan}
    with pytest.raises(ValueError, match="The column 'z' is empty"):
        ROUTES[route]("z + g", DATA.assign(z=np.nan, g=with_level("east"), **unused))


def test_empty_groups_are_named():
    with pytest.raises(ValueError, match="The column 'step' is empty"):
        ROUTES["constant"]("x", DATA.assign(step=np.nan))


def test_an_array_from_a_misread_file_says_so():
    data = pd.read_csv(io.StringIO(DATA.to_csv(sep=";")))
    with pytest.raises(ValueError, match="sep=';'"):
        SingularGLS(data.iloc[:, 0], data.iloc[:, 1:])


def test_an_empty_column_of_an_array_is_named():
    with pytest.raises(ValueError, match="The column 'x' is empty"):
        SingularGLS(DATA.y, DATA[["step"]].assign(x=np.nan), missing="drop")


@pytest.mark.parametrize("cell", ["about 3", "3,5", "?"])
@pytest.mark.parametrize(
    "call",
    [
        lambda data: fit("y ~ x", data),
        lambda data: fit("x ~ y", data),
        lambda data: fit("y ~ np.log(x)", data),
        lambda data: fit("y ~ 1", data, V="x"),
        lambda data: fit("y ~ x", DATA).fit().add_obs(data),
        lambda data: fit("y ~ x", DATA).fit().predict(data),
        lambda data: SingularGLS(data.y, data[["x"]]),
    ],
)
def test_the_one_bad_cell_is_shown(call, cell):
    data = DATA.assign(x=DATA.x.astype(str).where(DATA.index != 7, cell))
    with pytest.raises(ValueError, match=r"row 7\b") as caught:
        call(data)
    assert repr(cell) in str(caught.value)
    assert data.x[0] not in str(caught.value)

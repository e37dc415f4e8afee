"""Marginal means against predictions on the whole grid, and against equivalent models."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

from sm_singular import (
    Exchangeable,
    MatrixTooLargeError,
    RowsUnavailableError,
    SingularGLS,
    SingularSUR,
    anova_lm,
    fit_chunks,
    glm_singular,
)
from sm_singular.conclusions.multiplicity import (
    adjusted_pvalues,
    range_quantile,
    range_tail,
    read_adjustment,
)


def study(n=180, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "arm": rng.choice(["high", "low", "none"], n, p=[0.2, 0.3, 0.5]),
            "dose": rng.choice([10, 20, 40], n, p=[0.5, 0.3, 0.2]),
            "site": rng.choice(list("pqrs"), n, p=[0.18, 0.2, 0.28, 0.34]),
            "smokes": rng.random(n) < 0.4,
            "x": rng.lognormal(size=n),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 400, n), "D"),
            "id": rng.integers(0, 30, n),
        },
        index=rng.permutation(n) + 100,
    )
    signal = (data.arm == "high") * data.dose / 20 + np.log(data.x) + rng.normal(size=30)[data.id]
    return data.assign(y=signal + rng.normal(size=n))


DATA = study()


def same(ours, theirs, rtol=1e-8):
    assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=rtol, atol=1e-12)
    assert_frame_equal(ours.cov(), theirs.cov(), rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
@pytest.mark.parametrize(
    "terms",
    [
        "arm * C(dose) + site * smokes + np.log(x)",
        "0 + C(arm, Helmert):C(dose, Poly) + site + smokes:x + I(x**2)",
        "arm * dose + C(dose):site + I((site == 'p') * x) + I(smokes * 1.0):arm",
        "arm * bs(x, df=4) + C(dose, Sum) + I(x > 1) + center(x):smokes + site",
    ],
)
def test_means_are_averages_over_the_whole_grid(terms, weights):
    res, others = glm_singular(f"y ~ {terms}", DATA).fit(), ["dose", "site", "smokes"]
    levels = [sorted(DATA[name].unique()) for name in ["arm", *others]]
    grid = pd.DataFrame(itertools.product(*levels), columns=["arm", *others]).assign(
        x=DATA.x.mean()
    )
    counts = DATA.groupby(others).size().reindex(pd.MultiIndex.from_frame(grid[others]))
    shares = counts.fillna(0).to_numpy() if weights == "proportional" else np.ones(len(grid))
    K = (grid.arm.to_numpy() == np.array(levels[0])[:, None]) * shares
    L = K / K.sum(axis=1)[:, None] @ res._sample.design.encode(grid).exog
    at = {"x": DATA.x.mean()} if "x > 1" in terms else None
    means = res.marginal_means("arm", at=at, weights=weights)
    table, test = means.summary_frame(0.1), res.t_test(L)
    expected = test.effect, test.sd, [res.df_resid] * 3, *test.conf_int(0.1).T, test.pvalue
    assert_allclose(table, np.transpose(expected), rtol=1e-9)
    assert_allclose(means.cov(), res.cov_params(L), rtol=1e-8)
    assert table.index.equals(pd.Index(["high", "low", "none"], name="arm"))


def test_a_factor_made_from_a_covariate_has_its_own_levels():
    ours = glm_singular("y ~ arm + C(x > 1)", DATA).fit()
    theirs = glm_singular("y ~ arm + large", DATA.assign(large=DATA.x > 1)).fit()
    for weights in "equal", "proportional":
        same(*(res.marginal_means("arm", weights=weights) for res in (ours, theirs)))
    same(ours.marginal_means("arm", at={"x": 3}), theirs.marginal_means("arm", at={"large": True}))
    for name in "x", "C(x>1)":
        tables = ours.marginal_means(name), theirs.marginal_means("large")
        assert_allclose(*(each.summary_frame() for each in tables))


def test_a_season_beside_a_trend_is_not_held_in_silence():
    res = glm_singular("y ~ arm * C(day.dt.quarter) + I(day.dt.day_of_year)", DATA).fit()
    for call in lambda **at: res.marginal_means("arm", **at), res.joint_tests:
        with pytest.warns(UserWarning, match="quarter.' is not averaged over.* mean of 'day'"):
            call()
        call(at={"day": "2024-03-01"})
    with pytest.raises(ValueError, match="'day' is a date"):
        res.marginal_means("arm", at={"day": 2024})


def test_text_that_enters_as_a_number_is_a_covariate():
    data = DATA.assign(text=DATA.dose.astype(str), wait=pd.to_timedelta(DATA.dose, "D"))
    plain = glm_singular("y ~ arm * dose", data).fit()
    parsed = glm_singular("y ~ arm * I(text.astype(float))", data).fit()
    same(parsed.marginal_means("arm"), plain.marginal_means("arm"))
    assert_allclose(parsed.joint_tests(), plain.joint_tests())
    timed = glm_singular("y ~ arm * I(wait.dt.days)", data).fit()
    same(
        timed.marginal_means("arm", at={"wait": "15D"}),
        plain.marginal_means("arm", at={"dose": 15}),
    )


@pytest.mark.parametrize("terms", ["cx + cz + ctotal", "center(x) + center(id) + center(total)"])
def test_centred_columns_that_are_collinear(terms):
    data = DATA.assign(total=DATA.x + DATA.id)
    data[["cx", "cz", "ctotal"]] = data[["x", "id", "total"]] - data[["x", "id", "total"]].mean()
    fits = (glm_singular(f"y ~ arm + {each}", data).fit() for each in (terms, "x + id"))
    same(*(res.marginal_means("arm") for res in fits))


@pytest.mark.parametrize(
    ("terms", "plain"),
    [
        ("C(arm, Sum) + x + arm:x", "arm * x"),
        ("C(arm) + C(site) + arm:site", "arm * site"),
        ("C(smokes) + x + I(smokes * x)", "C(smokes) * x"),
    ],
)
def test_a_factor_may_be_spelt_in_two_ways(terms, plain):
    ours, theirs = (
        glm_singular(f"y ~ {each}", DATA).fit().joint_tests() for each in (terms, plain)
    )
    # A product inside I() is a covariate of its own, beside which x is not averaged.
    rows = [0] if "I(" in terms else [0, 1, 2]
    assert_allclose(ours.iloc[rows], theirs.iloc[rows])


@pytest.mark.parametrize("weights", ["equal", "proportional"])
@pytest.mark.parametrize("at", [None, {"arm": ["low", "none"]}, {"dose": [10, 40]}])
def test_an_absorbed_interaction_has_the_same_mix_in_each_cell(weights, at):
    def means(data):
        absorbed = glm_singular("y ~ x", data, absorb=[["arm", "dose"]]).fit()
        for res in absorbed, glm_singular("y ~ x + arm * C(dose)", data).fit():
            yield lambda res=res: res.marginal_means("arm", at=at, weights=weights)

    same(*(call() for call in means(DATA)))
    found = []
    for call in means(DATA[(DATA.arm != "low") | (DATA.dose != 40)]):
        with pytest.warns(UserWarning, match="'low' cannot be .* No row has arm='low', dose=40"):
            found.append(call())
    same(*found)


def test_a_level_that_one_equation_lacks():
    data = DATA.assign(z=(DATA.y + np.sin(DATA.x * 50)).mask(DATA.arm == "high"))
    res = SingularSUR.from_formula({"y": "y ~ arm + smokes", "z": "z ~ arm + smokes"}, data).fit()
    with pytest.warns(UserWarning, match="No row has equation='z', arm='high'"):
        table, tests = res.marginal_means("arm").summary_frame(), res.joint_tests()
    assert table.index[table.estimate.isna()].tolist() == [("z", "high")]
    assert_allclose(tests.F["z_arm"], res.tvalues["z_arm[T.none]"] ** 2)
    assert tests.df_num.tolist() == [2, 1, 1, 1]


def test_grids_that_cannot_be_averaged():
    data = DATA[(DATA.arm != "low") | (DATA.site != "p")]
    res = glm_singular("y ~ arm + site + C(dose)", data).fit()
    with pytest.raises(ValueError, match="No row has the levels of at= together"):
        res.marginal_means("arm", at={"arm": "low", "site": "p"}, weights="proportional")
    data = DATA.assign(**{name: DATA.index.astype(str) for name in "abcdef"})
    res = glm_singular("y ~ arm + I((a + b + c + d + e + f).astype(float))", data).fit()
    with pytest.raises(MatrixTooLargeError, match="depends on 'a', 'b'"):
        res.marginal_means("arm")


def test_a_dummy_of_zero_and_one_is_at_its_mean_unless_it_is_compared():
    res = glm_singular("y ~ arm + smokes", DATA.astype({"smokes": int})).fit()
    factor = glm_singular("y ~ arm + C(smokes)", DATA).fit()
    same(res.marginal_means("arm"), factor.marginal_means("arm", weights="proportional"))
    assert_allclose(*(each.marginal_means("smokes").summary_frame() for each in (res, factor)))


def test_raw_dates_and_units_change_nothing():
    data = DATA.assign(raw=DATA.day.astype("datetime64[ns]").astype("int64"))
    data["small"] = (data.raw - data.raw.mean()) / 1e16
    terms = "raw", "small", "I((day - day_0).dt.total_seconds())"
    day_0 = pd.Timestamp("1900-01-01")  # noqa: F841
    fits = [glm_singular(f"y ~ arm * {term} + site", data).fit() for term in terms[:2]]
    fits.append(glm_singular(f"y ~ arm * {terms[2]} + site", data).fit())
    for res in fits[1:]:
        same(*(each.marginal_means("arm").contrast("pairwise") for each in (res, fits[0])), 1e-6)
        assert_allclose(res.joint_tests(), fits[0].joint_tests(), rtol=1e-6)
    dated = fits[2].marginal_means("arm", at={"day": "2024-06-01"})
    same(dated, fits[0].marginal_means("arm", at={"raw": pd.Timestamp("2024-06-01").value}), 1e-6)


def test_rows_outside_the_fit_and_levels_without_rows_do_not_count():
    data = DATA.assign(w=(DATA.x < 3) * 1.0, y=DATA.y.mask(DATA.site == "p"))
    data["site"] = pd.Categorical(data.site, list("zsrqp"))
    res = glm_singular("y ~ arm * x + site", data, weights="w").fit()
    kept = glm_singular("y ~ arm * x + site", DATA[(DATA.x < 3) & (DATA.site != "p")]).fit()
    for weights in "equal", "proportional":
        same(*(each.marginal_means("arm", weights=weights) for each in (res, kept)))
    assert_allclose(res.joint_tests(), kept.joint_tests())
    assert list(res.marginal_means("site").summary_frame().index) == list("srq")


def test_updates_give_the_means_of_a_refit():
    early = DATA[DATA.site != "p"]
    res = glm_singular("y ~ arm + site + dose", early).fit().add_obs(DATA[DATA.site == "p"])
    res = res.drop_obs(DATA.index[:9]).add_regressors("x + arm:site").drop_regressors("dose")
    fresh = glm_singular("y ~ arm * site + x", DATA[9:]).fit()
    same(*(each.marginal_means("arm", weights="proportional") for each in (res, fresh)))
    assert_frame_equal(res.joint_tests(), fresh.joint_tests(), check_like=True)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}])
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [("site", "site"), (["site", "dose"], "site + C(dose)"), ([["site", "dose"]], "site:C(dose)")],
)
def test_absorbed_factors_are_as_their_dummies(absorb, dummies, options):
    terms = "arm + x + I((site == 'p') * x)"
    ours = glm_singular(f"y ~ {terms}", DATA, absorb=absorb).fit(**options)
    theirs = glm_singular(f"y ~ {terms} + {dummies}", DATA).fit(**options)
    calls = [("arm",), ("site", "arm"), ("arm", None, {"site": ["s", "p"]}, "proportional")]
    for call in calls:
        a, b = ours.marginal_means(*call), theirs.marginal_means(*call)
        same(a, b)
        same(a.contrast("pairwise", "scheffe"), b.contrast("pairwise", "scheffe"))
    assert_allclose(ours.joint_tests().loc["arm"], theirs.joint_tests().loc["arm"])


def test_an_empty_cell_of_an_absorbed_interaction():
    data = DATA[(DATA.site != "p") | (DATA.dose != 40)]
    found = []
    for formula, absorb in ("y ~ x", [["site", "dose"]]), ("y ~ x + site * C(dose)", None):
        with pytest.warns(match="No row has site='p', dose=40"):
            found.append(
                glm_singular(formula, data, absorb=absorb).fit().marginal_means("dose", "site")
            )
    same(*found)
    same(*(each.contrast("pairwise") for each in found))


def test_a_contrast_can_be_estimable_where_the_means_are_not():
    data = DATA.assign(treated=DATA.id % 2 == 0)
    res = glm_singular("y ~ C(treated) * C(smokes)", data, absorb="id").fit()
    with pytest.warns(match="cannot be estimated.*absorbed"):
        means = res.marginal_means("smokes", by="treated")
    assert means.summary_frame().isna().all(axis=None)
    change = means.contrast("control").summary_frame().estimate
    assert_allclose(change, np.cumsum(res.params.iloc[1:]))


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_an_estimated_v_gives_its_df_and_its_adjustment(ddf):
    V = Exchangeable("id")
    res = glm_singular("y ~ C(arm, Sum) * C(dose, Sum)", DATA, V=V).fit(ddf=ddf)
    L = np.zeros((1, 9))
    L[0, :2] = 1
    means, test = res.marginal_means("arm"), res.t_test(L)
    assert_allclose(means.summary_frame().iloc[0, :3], [*test.effect, *test.sd[0], test.df_denom])
    assert_allclose(means.cov().iloc[0, 1], res.cov_params(L, other=[np.eye(9)[[0, 2]].sum(0)]))
    third = anova_lm(res, typ=3).iloc[1:-1][["F", "df", "df_denom", "PR(>F)"]]
    assert_allclose(glm_singular("y ~ arm * C(dose)", DATA, V=V).fit(ddf=ddf).joint_tests(), third)
    absorbing = glm_singular("y ~ arm", DATA, V=V, absorb="site").fit(ddf=ddf).marginal_means("arm")
    with pytest.warns(match="do not reach the absorbed"):
        absorbing.summary_frame()
    assert (absorbing.contrast([0.1, 0.2, -0.3]).summary_frame().df < 174).all()


def test_the_df_beside_an_empty_cell_do_not_depend_on_the_coding():
    data, tables = DATA[(DATA.arm != "high") | (DATA.site != "p")], []
    for terms in "arm * site", "C(arm, Helmert) * C(site, Poly)", "0 + arm * C(site, Sum)":
        with pytest.warns(match="No row has arm='high', site='p'"):
            tables.append(
                glm_singular(f"y ~ {terms}", data, V=Exchangeable("id")).fit().joint_tests()
            )
    assert list(tables[0].df_num) == [1, 2, 5]
    for table in tables[1:]:
        assert_allclose(table, tables[0], rtol=1e-5)


def test_a_term_without_its_margins_is_tested_as_dropping_it():
    for rest, term in ("x", "arm:site"), ("arm", "arm:site"), ("arm", "arm:x"), ("x", "arm"):
        res = glm_singular(f"y ~ {rest} + {term}", DATA).fit()
        f, p, df = res.compare_f_test(glm_singular(f"y ~ {rest}", DATA).fit())
        assert_allclose(res.joint_tests().loc[term], [f, df, res.df_resid, p])


def test_what_a_constraint_fixes_has_no_error():
    model = glm_singular("y ~ C(arm, Poly) + site", DATA)
    equal = model.fit().marginal_means("arm")._functions.rows
    res = model.fit_constrained(([equal[0] - equal[1]], [0]))
    table = res.marginal_means("arm").contrast("pairwise").summary_frame()
    assert table.se.iloc[0] == 0
    assert np.isnan(table.pvalue.iloc[0])
    assert (table.se.iloc[1:] > 0).all()
    assert res.joint_tests().df_num.iloc[0] == 1


def test_rounding_in_a_coding_or_in_weights_hides_nothing():
    model = glm_singular("y ~ C(dose, Poly) + C(id % 7, Diff)", DATA)
    res = model.fit_constrained((np.eye(9)[[0, 2]], [1, 0]))
    assert res.marginal_means("dose").summary_frame().se[20] == 0
    data = DATA[DATA.dose != 20].astype({"dose": pd.CategoricalDtype([10, 20, 40])})
    tests = [glm_singular(f"y ~ {f}", data).fit().joint_tests() for f in ("dose", "C(dose, Poly)")]
    assert_allclose(*tests)
    data, tables = DATA.assign(treated=DATA.id < 9), []
    for terms, absorb in ("arm + C(treated)", "id"), ("arm + C(treated) + C(id)", None):
        with pytest.warns(match="cannot be estimated"):
            means = glm_singular(f"y ~ {terms}", data, absorb=absorb).fit().marginal_means("arm")
        tables.append(means.contrast([0.1, 0.2, -0.3]).summary_frame())
    assert_allclose(*tables, equal_nan=False)


def test_the_means_of_shares_add_up_exactly():
    data = DATA.assign(a=0.3 + DATA.y / 50, b=0.2 + DATA.day.dt.day / 200).eval("c = 1 - a - b")
    res = SingularSUR.from_formula({k: f"{k} ~ arm + x" for k in "abc"}, data).fit()
    means = res.marginal_means("arm").summary_frame()
    alone = glm_singular("b ~ arm + x", data).fit()
    assert_allclose(means.estimate["b"], alone.marginal_means("arm").summary_frame().estimate)
    total = res.marginal_means("equation", by="arm").contrast({"total": [1, 1, 1]}).summary_frame()
    assert list(total.index) == [(arm, "total") for arm in ("high", "low", "none")]
    assert_allclose(total.estimate, 1)
    assert (total.se == 0).all()
    test = res.f_test("b_arm[T.low] = 0, b_arm[T.none] = 0")
    assert_allclose(res.joint_tests().loc["b_arm"], [test.fvalue, 2, test.df_denom, test.pvalue])


def test_results_without_rows():
    formula = "y ~ arm * x + site"
    res, removed = (glm_singular(formula, DATA).fit() for _ in range(2))
    removed.remove_data()
    for bare in pickle.loads(pickle.dumps(removed)), fit_chunks(formula, [DATA[:70], DATA[70:]]):
        for weights in "equal", "proportional":
            same(*(each.marginal_means("arm", None, {"x": 2}, weights) for each in (bare, res)))
        assert_frame_equal(bare.joint_tests({"x": 2}), res.joint_tests({"x": 2}))
        with pytest.raises(RowsUnavailableError, match=r"mean of 'x'.*at="):
            bare.marginal_means("arm")
    absorbing = fit_chunks("y ~ arm", [DATA[:70], DATA[70:]], absorb="site")
    same(
        absorbing.marginal_means("arm"),
        glm_singular("y ~ arm + site", DATA).fit().marginal_means("arm"),
    )
    with pytest.raises(RowsUnavailableError):
        absorbing.marginal_means("arm", weights="proportional")


def test_weights_are_matched_by_label():
    means = glm_singular("y ~ arm + site", DATA).fit().marginal_means("arm", by="site")
    expected = means.contrast({"active": [0.5, 0.5, -1], "dose": [1, -1, 0]})
    given = {"active": {"none": -1, "low": 0.5, "high": 0.5}, "dose": {"low": -1, "high": 1}}
    for each in given, pd.DataFrame(given), pd.DataFrame(given).T:
        same(means.contrast(each), expected)
    same(pickle.loads(pickle.dumps(expected)), expected)


RES = glm_singular("y ~ arm + C(dose) + np.log(x) + I(id - id.min())", DATA).fit()
PLAIN = glm_singular("y ~ arm + x", DATA).fit().marginal_means("arm")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RES.marginal_means("Arms"), "'Arms' is no variable.*Did you mean 'arm'"),
        (lambda: RES.marginal_means("arm", at={"dos": 10}), "Did you mean 'dose'"),
        (lambda: RES.marginal_means("dose", at={"arm": "hihg"}), "of 'arm'. Did you mean 'high'"),
        (lambda: RES.marginal_means("arm", at={"dose": "10"}), "Did you mean 10"),
        (lambda: RES.marginal_means("arm", at={"x": "1,5"}), "must hold real numbers"),
        (lambda: RES.marginal_means("arm", at={"x": []}), "one or more"),
        (lambda: RES.marginal_means("arm", at={"x": -1}), "'np.log.x.' has no value at 'x' = -1"),
        (lambda: RES.marginal_means("arm"), "depends on the other rows"),
        (lambda: RES.marginal_means("x"), "'x' is a covariate"),
        (lambda: RES.marginal_means("dose", by="C(dose)"), "each variable once"),
        (lambda: RES.marginal_means("arm", weights="cells"), "'equal' or 'proportional'"),
        (lambda: PLAIN.contrast("pairwse"), "Did you mean 'pairwise'"),
        (lambda: PLAIN.contrast("control", "bonferoni"), "Did you mean 'bonferroni'"),
        (lambda: PLAIN.contrast({"High": 1, "low": -1}), "Did you mean 'high'"),
        (lambda: PLAIN.contrast([1, -1]), "a weight for each of 'high', 'low', 'none'"),
        (lambda: PLAIN.contrast([1, -1, 0], "tukey"), "for pairs"),
        (lambda: SingularGLS(DATA.y, DATA[["x"]]).fit().marginal_means("x"), "have no factors"),
        (lambda: SingularGLS(DATA.y, DATA[["x"]]).fit().joint_tests(), "have no factors"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_users_text_stays_text():
    data = DATA.assign(arm=DATA.arm.map({"high": "<b>$5^", "low": "_$x", "none": "a&b"}))
    means = smf.glm_singular("y ~ arm + site + x", data).fit().marginal_means("arm", by="site")
    for each in means, means.contrast("pairwise"):
        assert "&lt;b&gt;$5^" in each._repr_html_()
        assert "<b>$5^" in repr(each)
        each.plot().canvas.draw()
    ax = means.plot().axes[0]
    assert [text.get_text() for text in ax.get_legend().texts] == [r"<b>\$5^", r"_\$x", "a&b"]
    bars = ax.containers[1].lines[2][0].get_segments()
    expected = means.summary_frame().xs("_$x", level="arm")[["ci_lower", "ci_upper"]]
    assert_allclose(np.array(bars)[:, :, 1], expected)
    plt.close("all")


@pytest.mark.parametrize(("means", "df"), [(3, 1), (4, 2.5), (10, 17.3), (100, 400), (5, np.inf)])
def test_the_studentized_range_is_that_of_scipy(means, df):
    q = np.array([0.3, 2, 4.5, 6.5])
    expected = stats.studentized_range.sf(q, means, df)
    assert_allclose(range_tail(q, means, np.full(4, df)), expected, rtol=2e-6)
    assert_allclose(
        stats.studentized_range.sf(range_quantile(0.05, means, df), means, df), 0.05, 2e-6
    )


def test_far_tails_of_the_range_of_two_are_those_of_t():
    q, df = np.array([[0, 30, 1e6, 15, 40], [5, 3, 2, 200, 1e4]])
    assert_allclose(range_tail(q, 2, df), 2 * stats.t.sf(q / 2**0.5, df), rtol=1e-6)


def test_holm_is_that_of_statsmodels():
    ratios, df = np.array([2.5, -0.1, 4.0, -2.52, 0.3, 2.49]), np.full(6, 20.0)
    expected = multipletests(2 * stats.t.sf(np.abs(ratios), df), method="holm")[1]
    assert_allclose(adjusted_pvalues(read_adjustment("holm"), ratios, df, 7, 0.05), expected)

"""A V that is singular by accident is named, and one that was meant is fitted in silence."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from crossings import in_turn
from estimation_cases import FORMS, fit, panel
from numpy.testing import assert_allclose
from scipy import sparse
from test_published import SYSTEMS, adding_up

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    InconsistentModelError,
    InvalidCovarianceError,
    RankWarning,
    SingularGLS,
    Spatial,
    Unstructured,
    Variances,
    fit_chunks,
    glm_singular,
)

import ordinary_problems as ordinary
from shared_data import DATA, needs_data

GRUNFELD = sm.datasets.grunfeld.load_pandas().data
INVESTMENT = "invest ~ value + capital"
# Row 25 is of 1940, and row 24 of 1939.
TYPED_TWICE = GRUNFELD.assign(year=GRUNFELD.year.mask(GRUNFELD.index == 25, 1939))
GIVEN = ARMA(ar=[0.8], time="year", groups="firm")
PANEL = panel()


@pytest.mark.usefixtures("no_survey")
def test_a_year_typed_twice():
    forms = GIVEN, ARMA(1, time="year", groups="firm"), Variances("firm") * GIVEN
    for V, absorb in in_turn(forms, [None, "firm"]):
        with pytest.warns(RankWarning, match=r"rows 24, 25, .* same time.*repeats='exact'"):
            glm_singular(INVESTMENT, TYPED_TWICE, V=V, absorb=absorb).fit()


def test_repeats_that_are_meant_give_the_same_fit_in_silence():
    V = ARMA(ar=[0.8], time="year", groups="firm", repeats="exact")
    lags = abs(np.subtract.outer(*[TYPED_TWICE.year.to_numpy()] * 2))
    written = fit(TYPED_TWICE, 0.8**lags * ordinary.same(GRUNFELD.firm), INVESTMENT)
    with pytest.warns(RankWarning):
        warned = fit(TYPED_TWICE, GIVEN, INVESTMENT)
    for res in (fit(TYPED_TWICE, V, INVESTMENT), warned):
        assert_allclose([*res.params, *res.bse], [*written.params, *written.bse], rtol=1e-8)
    assert "repeats='exact'" in repr(V)
    with pytest.raises(InvalidCovarianceError, match="repeats is True"):
        Spatial("u", repeats=True)


def test_a_repeat_that_comes_in_an_update_or_a_chunk():
    with pytest.warns(RankWarning, match="rows 24, 25,"):
        fit(TYPED_TWICE.drop(25), GIVEN, INVESTMENT).add_obs(TYPED_TWICE.loc[[25]])
    with pytest.warns(RankWarning, match=r"rows 24 \(chunk 0\), 25 \(chunk 0\), because"):
        fit_chunks(INVESTMENT, [TYPED_TWICE[:99], TYPED_TWICE[99:]], V=GIVEN)
    twice = fit(pd.concat([GRUNFELD, GRUNFELD[:1]], ignore_index=True), GIVEN, INVESTMENT)
    with pytest.warns(RankWarning, match="rows 0, 220, .* 'z' as exact"):
        twice.add_regressors(pd.Series(np.sin(np.arange(221)), name="z"))


def test_a_repeat_that_fixes_only_absorbed_effects():
    data = PANEL.assign(wave=PANEL.t, t=PANEL.t.mask(PANEL.index == 1, 0))
    with pytest.warns(RankWarning, match="rows 0, 1,"):
        glm_singular("y ~ x", data, V=FORMS["ar1"], absorb="wave").fit()


def test_exact_rows_that_were_stated_are_not_blamed_on_a_repeat():
    data = pd.concat([PANEL, PANEL[5:6]], ignore_index=True)
    V = Variances(data.index == 0, variances=[1, 0]) * ARMA(ar=[0.5], time="t", groups="g")
    assert fit(data, V).rank_V == 95
    assert glm_singular("y ~ x", data, V=FORMS["ar1"]).fit_constrained("x = 1").bse["x"] == 0
    own = fit(PANEL[:92], FORMS["ar1"]).add_obs(PANEL[92:], V=np.eye(4) - 0.25)
    assert own.rank_V == 95


def test_forgotten_groups_are_named():
    with pytest.raises(InconsistentModelError, match=r"same time.*groups="):
        fit(GRUNFELD, ARMA(1, time="year"), INVESTMENT)


def test_a_repeated_site():
    data = ordinary.study("Spatial", 0).reset_index()
    data.loc[7, ordinary.SITE] = data.loc[3, ordinary.SITE].to_numpy(float)
    with pytest.warns(RankWarning, match=r"rows 3, 7, .*nugget=None"):
        fit(data, Spatial(ordinary.SITE, range=0.2))
    assert fit(data, Spatial(ordinary.SITE, range=0.2, repeats="exact")).rank_V == len(data) - 1
    assert fit(data, Spatial(ordinary.SITE, range=0.2, nugget=0.1)).bse.min() > 0.01


def test_a_row_entered_twice_does_not_take_the_residual_away_in_silence():
    data = ordinary.study("kinship", 0).reset_index()
    data = pd.concat([data, data[4:5]], ignore_index=True)
    with pytest.warns(RankWarning, match=rf"rows 4, {len(data) - 1}, .*var\(Residual\).*few rows"):
        fit(data, Components(ordinary.kinship(data)))


@pytest.mark.parametrize("last", [[10.3], [10.3, 10.3, 10.3]], ids=["one row", "tied"])
def test_a_level_without_variance(last):
    y = [9.1, 10.4, 9.8, 11.0, 8.7, 10.9, 10.2, 11.6, *last]
    data = pd.DataFrame({"y": y, "lab": list("aaaabbbb") + ["c"] * len(last)})
    with pytest.warns(RankWarning, match="level 'c' is estimated as 0.*'Intercept' as exact"):
        fit(data, Variances("lab"), "y ~ 1")
    assert fit(data, Variances("lab", variances=[1, 1, 0]), "y ~ 1").bse.iloc[0] == 0


def test_a_covariate_of_zero():
    data = PANEL.assign(w=PANEL.w.mask(PANEL.index == 9, 0))
    with pytest.warns(RankWarning, match="row 9, because power_of is 0"):
        fit(data, Variances(power_of="w"))
    assert fit(data, Variances(power_of="w", power=1)).rank_V == 95


def test_a_correlation_at_its_limit_in_the_largest_group():
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(9), [30, *rng.integers(3, 12, 8)])
    y = rng.normal(size=len(g))
    y -= 0.8 * (np.bincount(g, y) / np.bincount(g))[g]
    with pytest.warns(RankWarning, match=r"rows 0, 1, .* 22 more, because rho .* Use Grouped"):
        res = SingularGLS(y, np.ones(len(y)), Exchangeable(g)).fit()
    assert res.on_boundary == ["rho"]
    assert SingularGLS(y, np.ones(len(y)), Exchangeable(g, -1 / 29)).fit().bse[0] == 0


@pytest.mark.parametrize(
    ("groups", "kept", "quiet"), [(4, 16, True), (2, 8, False), (24, 72, True)]
)
def test_a_relation_is_meant_where_enough_groups_confirm_it(groups, kept, quiet, recwarn):
    data = panel(groups)
    data["y"] -= data.groupby("g").y.transform("mean")
    # Beyond the first rows, each group lacks one.
    data = data[(data.index < kept) | (data.t > 0)]
    assert fit(data, Exchangeable("g"), "y ~ 1").bse.iloc[0] == 0
    assert (len(recwarn) == 0) == quiet


def test_unstructured_beside_the_absorbed_groups():
    with pytest.warns(RankWarning, match="Unstructured .* absorb="):
        glm_singular("y ~ x", PANEL, V=FORMS["unstructured"], absorb="g").fit()


@pytest.mark.parametrize(
    "write", [np.asarray, np.diag, sparse.diags, lambda v: pd.DataFrame(np.diag(v))]
)
def test_sampling_variances_of_zero_in_a_column_or_a_matrix(write):
    # Proportions with no events in two studies, and the answer of metafor's rma (lme4_metafor.R).
    trials = np.array([12, 40, 55, 9, 80, 61, 90, 47])
    y = np.array([0, 4, 9, 0, 15, 7, 22, 3]) / trials
    known, ones = write(y * (1 - y) / trials), np.ones(8)
    res = SingularGLS(y, ones, Components(known=known)).fit()
    assert_allclose([*res.params, *res.bse], [0.101226, 0.032158], rtol=1e-4)
    with pytest.warns(RankWarning, match="rows 0, 3, because known is 0"):
        SingularGLS(y, ones, Components(known=known, residual=False)).fit()
    assert SingularGLS(y, ones, known).fit().bse[0] == 0


def test_a_species_twice_under_a_tree_alone():
    data = ordinary.study("kinship alone", 0).reset_index()
    V = Components(Grouped("species", V=ordinary.tree(data)), residual=False)
    with pytest.warns(RankWarning, match="rows 2, 5, .*residual=True"):
        fit(data.replace({data.species[5]: data.species[2]}), V)


@pytest.mark.parametrize("system", SYSTEMS)
def test_published_shares_stay_quiet(system):
    shares, X, *_ = system()
    year, good = np.divmod(np.arange(shares.size), 4)
    first = X.to_numpy()[::4]
    exog = np.kron(first[:, first.any(axis=0)], np.eye(4))
    for V in (Unstructured(good, year), Exchangeable(year)):
        res = SingularGLS(adding_up(shares).ravel(), exog, V).fit()
        assert res.rank_V == 3 * len(shares)


@needs_data
def test_a_published_trial_stays_quiet():
    data = pd.read_csv(DATA / "trials" / "fev.csv")
    serial = ARMA(1, time="VISITN", groups="USUBJID")
    for V in (Unstructured("AVISIT", "USUBJID"), Variances("AVISIT") * serial, Grouped("USUBJID")):
        assert fit(data, V, "FEV1 ~ RACE + SEX + ARMCD * AVISIT").converged


# benchmarks/bench_slips.py runs many seeds of each form.
@pytest.mark.parametrize(("name", "seed"), in_turn(ordinary.FORMS, range(3)))
def test_a_slip_is_warned_of_or_hardly_matters(name, seed):
    doubted, outcome = ordinary.slip_outcome(name, seed)
    assert not doubted
    assert outcome != "silently wrong"


@pytest.mark.parametrize("term", [GIVEN, Spatial("year", range=5.0, groups="firm")])
@pytest.mark.usefixtures("no_survey")
def test_a_repeat_in_a_term_of_components(term):
    for V in (
        Components(Grouped("firm"), term, residual=False),
        Components(Grouped("firm"), known=term, residual=False),
    ):
        fit(GRUNFELD, V, INVESTMENT)
        with pytest.warns(RankWarning, match="rows 24, 25,"):
            fit(TYPED_TWICE, V, INVESTMENT)


@pytest.mark.parametrize("V", [None, ARMA(ar=[0.5], time="year", groups="firm")])
def test_a_repeat_among_new_rows_that_have_their_own_description(V):
    res = fit(GRUNFELD[40:], V, INVESTMENT)
    res.add_obs(GRUNFELD[:40], V=GIVEN)
    with pytest.warns(RankWarning, match="rows 24, 25, .* same time"):
        res.add_obs(TYPED_TWICE[:40], V=GIVEN)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_two_sampling_variances_of_zero_in_one_study(as_matrix):
    row = np.arange(24)
    data = pd.DataFrame({"study": row // 2, "x": np.cos(row**2), "vi": (row > 1) / (9 + row)})
    data["y"] = (row > 1) * (data.x + np.sin(data.study) + np.sin(row**3) / 5)
    known = np.diag(data.vi) if as_matrix else "vi"
    with pytest.warns(RankWarning, match="rows 0, 1, because known is 0"):
        fit(data, Components(Grouped("study"), known=known, residual=False), "y ~ x")

"""Errors, refusals, the summary and saving."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.regression.linear_model import RegressionResultsWrapper
from varying_cases import (
    assert_equals_stacked,
    assert_same_fit,
    fit,
    fit_stacked,
    part,
    random_steps,
    stepped,
)

from sm_singular import (
    BlockDiagonal,
    InconsistencyWarning,
    InconsistentModelError,
    InvalidCovarianceError,
    PartiallyVariantGLS,
    RowsUnavailableError,
)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_V_that_ties_steps_is_refused(form):
    case = random_steps()
    case.groups = np.array(list("abcdef"))[case.groups]
    case.V[7, 21] = case.V[21, 7] = 1e-3
    with pytest.raises(InvalidCovarianceError, match=r"ties different steps.*'b' with step 'e'"):
        fit(case, form(case.V))


def test_blocks_across_steps_are_refused():
    with pytest.raises(InvalidCovarianceError, match=r"step 0 with step 1 \(among the tied"):
        fit(random_steps(), BlockDiagonal(np.eye(6) + 1))


def test_new_rows_cannot_be_tied_to_another_step():
    case = random_steps()
    res, new, cross = fit(part(case, slice(25))), part(case, slice(25, 30)), np.zeros((5, 25))
    cross[0, 12] = 0.01
    with pytest.raises(InvalidCovarianceError, match="step 2 with step 5"):
        res.add_obs(new.y, new.B, new.A, new.groups, new.V, cross)
    with pytest.raises(InvalidCovarianceError, match="step 5 with step 6"):
        res.add_obs(new.y, new.B, new.A, [5, 5, 6, 6, 6], new.V)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exog_varying": np.ones((29, 2))}, "exog_varying has the wrong size"),
        ({"exog_varying": np.ones((6, 5, 2))}, "Stack the steps' matrices"),
        ({"exog_varying": None}, "exog_varying is missing"),
        ({"exog_varying": np.r_[1, np.nan, np.ones(28)]}, "exog_varying has NaN at row 1"),
        ({"exog_varying": np.r_[np.inf, np.ones(29)]}, "exog_varying has infinite values at row 0"),
        ({"groups": np.arange(6)}, "groups has the wrong size"),
        ({"groups": np.ones((30, 2))}, "one label for each row"),
        ({"groups": None}, "groups is missing"),
        ({"groups": "step"}, "names a column only in a formula model"),
        ({"groups": [*range(29), None]}, "groups has NaN at row 29"),
    ],
)
def test_bad_arguments(change, message):
    case = random_steps()
    with pytest.raises(ValueError, match=message):
        PartiallyVariantGLS(
            case.y, case.B, **{"exog_varying": case.A, "groups": case.groups, **change}
        )


@pytest.mark.parametrize("varying", [None, "", "y ~ x", ["x"]])
def test_varying_must_be_a_right_hand_side(varying):
    with pytest.raises(ValueError, match="right-hand side"):
        PartiallyVariantGLS.from_formula("y ~ x", {"y": [1], "x": [1]}, varying=varying, groups=[0])


def shares(misfit):
    """Return steps whose errors sum to zero, and a y that misses that in step 2."""
    case = random_steps()
    case.V = np.kron(np.eye(6), np.eye(5) - 0.2)
    case.A, case.B = case.V @ case.A, case.V @ case.B
    case.y = case.V @ case.y
    case.y[11] += misfit
    return case


def test_inconsistent_data():
    with pytest.raises(InconsistentModelError, match="rows 10, 11, 12, 13, 14"):
        fit(shares(1.0))
    with pytest.raises(InconsistentModelError):
        fit(shares(1e-4), on_inconsistent="raise")
    for case, policy in ((shares(1e-4), "auto"), (shares(1.0), "project")):
        with pytest.warns(InconsistencyWarning) as ours:
            res = fit(case, on_inconsistent=policy)
        with pytest.warns(InconsistencyWarning) as theirs:
            whole = fit_stacked(case, on_inconsistent=policy)
        assert str(ours[0].message) == str(theirs[0].message)
        assert_equals_stacked(res, whole)


def test_exact_rows_that_contradict_across_steps():
    y, x, groups = [0, 1, 5, 5, 8, 2], [0, 1, 2, 0, 1, 2], [0, 0, 0, 1, 1, 1]
    V = [0, 0, 1, 0, 0, 1]
    res = PartiallyVariantGLS(y[:3], x[:3], [1] * 3, groups[:3], V[:3]).fit()
    with pytest.raises(InconsistentModelError, match="rows 0, 1, 3, 4"):
        res.add_obs(y[3:], x[3:], [1] * 3, 1, V[3:])
    with pytest.warns(InconsistencyWarning):
        res = PartiallyVariantGLS(y, x, [1] * 6, groups, V, on_inconsistent="project").fit()
    assert_allclose(res.params, [2])


def test_dropping_a_column_that_the_exact_rows_need():
    y, x, groups = [0, 1, 5, 5, 6, 2], [0, 1, 2, 0, 1, 2], [0, 0, 0, 1, 1, 1]
    res = PartiallyVariantGLS(y, x, [1] * 6, groups, [0, 0, 1, 0, 0, 1]).fit()
    with pytest.raises(InconsistentModelError):
        res.drop_regressors(0)
    res.remove_data()
    with pytest.raises(InconsistentModelError):
        res.drop_regressors(0)


def test_members_that_would_overlook_the_varying_part_refuse():
    res = fit(random_steps())
    assert isinstance(res, RegressionResultsWrapper)
    for use in (
        lambda: res.HC0_se,
        lambda: res.ipm,
        lambda: res.compare_f_test(res),
        lambda: res.get_prediction(V_cross=0.01 * np.eye(30)),
        lambda: res.model.pinv_wexog,
        lambda: res.model.wexog,
        lambda: res.model.loglike(res.params),
        lambda: res.model.fit_regularized(),
    ):
        with pytest.raises(NotImplementedError, match="not available for PartiallyVariantGLS"):
            use()


def test_every_attribute_equals_the_stacked_one_or_refuses():
    case = random_steps()
    case.A[:, 0] = 1
    res, whole = fit(case), fit_stacked(case)
    of_the_constant_part = {"eigenvals", "condition_number", "natural_restrictions", "model"}
    of_the_constant_part.add("rsquared_within")
    compared = []
    for name in set(dir(res)) & set(dir(whole)) - of_the_constant_part:
        try:
            ours = None if name.startswith("_") else getattr(res, name)
        except NotImplementedError:
            continue
        if isinstance(ours, (np.ndarray, np.generic, int, float)):
            theirs = np.asarray(getattr(whole, name))
            assert_allclose(ours, theirs[tuple(map(slice, np.shape(ours)))], 1e-8, err_msg=name)
            compared.append(name)
    assert {"resid_pearson", "mse_model", "ess", "pvalues"} <= set(compared)
    assert_allclose(res.eigenvals, 1 / np.linalg.eigvalsh(whole.normalized_cov_params[:3, :3]))


def test_terms_of_a_model_from_arrays():
    case = random_steps()
    case.A[:, 0] = 1
    res = fit(case)
    assert_allclose(res.wald_test_terms().table.statistic, res.tvalues**2)


def test_the_summary():
    case = random_steps()
    case.A[:, 0] = case.B[:, 0] = 1
    res, whole = fit(case), fit_stacked(case)
    text = " ".join(str(res.summary()).split())
    for expected in (
        "PartiallyVariantGLS Regression Results",
        f"Df Residuals: {whole.df_resid:.0f}",
        f"Rank of X: {whole.rank_exog}",
        f"R-squared: {whole.rsquared:.3f}",
        "No. Groups: 6",
        "not estimable",
        "Each of the 6 groups has 2 more",
    ):
        assert expected in text
    whole.summary()
    assert_allclose(res.diagn["jb"], whole.diagn["jb"])
    assert "No. Groups" in res.summary2().as_html()


class OnlyPublicClasses(pickle.Unpickler):
    def find_class(self, module, name):
        ours = module.startswith("sm_singular") and name.startswith("PartiallyVariantGLS")
        assert ours or module.partition(".")[0] in ("builtins", "numpy"), (module, name)
        return super().find_class(module, name)


def reloaded(res):
    return OnlyPublicClasses(io.BytesIO(pickle.dumps(res))).load()


def from_formula():
    case = random_steps()
    frame = pd.DataFrame(np.c_[case.y, case.B, case.A], columns=list("yabcuv"))
    frame["day"] = pd.date_range("2020-01-01", periods=6)[case.groups]
    model = PartiallyVariantGLS.from_formula("y ~ a + b", frame[:25], "center(u)", "day")
    return model.fit("uls").drop_obs(3), frame[25:]


@pytest.mark.parametrize("clone", [reloaded, copy.copy, copy.deepcopy])
def test_saved_results_go_on_as_the_originals(clone):
    res = fit(stepped(3, steps=4)).drop_obs(0)
    assert_same_fit(clone(res), res)
    res, new = from_formula()
    twin = clone(res)
    assert (twin.method, twin.last_update.fvalue) == ("uls", res.last_update.fvalue)
    assert_same_fit(twin.add_obs(new), res.add_obs(new))


def test_a_later_format_is_refused():
    res = fit(random_steps())._results
    for saved in (res.model, res):
        state = saved.__getstate__()
        state["format"] += 1
        with pytest.raises(ValueError, match="Upgrade"):
            copy.copy(saved).__setstate__(state)


def test_the_saved_keys():
    res = fit(random_steps())._results
    state = res.model.__getstate__()
    keys = "baseline constant count design format groups names ranks rows shown"
    assert sorted(state) == keys.split()
    assert sorted(state["rows"]) == ["codes", "labels", "varying"]
    assert state["ranks"] == {"design": 12, "exact": 0}
    assert res.__getstate__()["varying"] == {"estimates": None}
    res.remove_data()
    assert sorted(res.__getstate__()["varying"]["estimates"]) == ["labels", "values", "variances"]


def test_steps_whose_labels_do_not_compare_keep_their_order():
    case = random_steps(steps=3)
    groups = np.array([2, "a", 1.5] * 5, object)
    res = PartiallyVariantGLS(case.y, case.B, case.A, groups).fit().drop_obs(0)
    fresh = PartiallyVariantGLS(case.y[1:], case.B[1:], case.A[1:], groups[1:]).fit()
    assert_same_fit(res, fresh)
    assert_same_fit(reloaded(res), fresh)


def test_results_without_rows():
    (res, new), (full, _) = from_formula(), from_formula()
    res.remove_data()
    for bare in (res, reloaded(res), copy.deepcopy(res)):
        pd.testing.assert_frame_equal(bare.varying_bse, full.varying_bse)
        assert_allclose([bare.fvalue, bare.llf, bare.aic], [full.fvalue, full.llf, full.aic])
        fixed = bare.get_robustcov_results("fixed scale", scale=4 * full.scale)
        pd.testing.assert_frame_equal(fixed.varying_bse, 2 * full.varying_bse)
        assert "Durbin-Watson" in str(bare.summary())
        smaller = bare.drop_regressors("a")
        assert_allclose(smaller.bse, full.drop_regressors("a").bse)
        assert bare.resid is None
        with pytest.raises(RowsUnavailableError):
            bare.add_obs(new)
        with pytest.raises(RowsUnavailableError):
            smaller.varying_params  # noqa: B018
        smaller.remove_data()

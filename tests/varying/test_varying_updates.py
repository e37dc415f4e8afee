"""Each update equals a fresh fit, and leaves the old results alone."""

import numpy as np
import pandas as pd
import pytest
from crossings import ROUTES, in_turn
from numpy.testing import assert_allclose
from varying_cases import assert_same_fit, fit, fit_stacked, part, random_steps, stepped

from sm_singular import BlockDiagonal, PartiallyVariantGLS
from sm_singular.absorb import groups as absorbed_groups


def added(res, case, old, new):
    rows = part(case, new)
    return res.add_obs(rows.y, rows.B, rows.A, rows.groups, rows.V, case.V[np.ix_(new, old)])


def assert_refit(res, case, rows):
    fresh = fit(part(case, rows))
    # Default names follow from the values, which an update does not look at again.
    fresh.model.data.xnames = res.model.exog_names
    fresh.model._steps.columns.names[:] = res.model.varying_names
    assert_same_fit(res, fresh, 1e-8)


@pytest.mark.parametrize(("seed", "route"), in_turn(range(8), ROUTES), indirect=["route"])
def test_random_walks_over_the_rows(seed, leaves):
    case, rng = stepped(500 + seed, steps=5), np.random.default_rng(seed)
    every = np.arange(len(case.y))
    rows = every[: len(every) // 2]
    first = res = fit(part(case, rows))
    for _ in range(6):
        absent = rng.permutation(np.setdiff1d(every, rows))[: rng.integers(1, 6)]
        if len(absent) and (len(rows) < 5 or rng.random() < 0.6):
            res, rows = added(res, case, rows, absent), np.append(rows, absent)
        else:
            at = rng.permutation(len(rows))[: rng.integers(1, 4)]
            res, rows = res.drop_obs(at), np.delete(rows, at)
        assert_refit(res, case, rows)
    assert_refit(first, case, every[: len(every) // 2])


def test_a_step_goes_with_its_last_row_and_may_return(leaves):
    case, every = random_steps(), np.arange(30)
    res = fit(case).drop_obs(every[5:10])
    assert list(res.group_labels) == [0, 2, 3, 4, 5]
    rest = np.delete(every, every[5:10])
    assert_refit(added(res, case, rest, every[5:10]), case, np.append(rest, every[5:10]))


def test_the_columns_of_both_kinds_change(leaves, method):
    case = random_steps(p=3, q=3, size=7)
    B, A = pd.DataFrame(case.B, columns=list("abc")), pd.DataFrame(case.A, columns=list("uvw"))

    def fresh(constant, varying, n=35):
        model = PartiallyVariantGLS(
            case.y[:n], B[list(constant)][:n], A[list(varying)][:n], case.groups[:n], case.V[:n, :n]
        )
        return model.fit(method)

    start = fresh("ab", "uv")
    res = start.add_regressors(B.c)
    assert_same_fit(res, fresh("abc", "uv"))
    res = res.drop_regressors("a").add_regressors(A.w, varying=True)
    assert_same_fit(res, fresh("bc", "uvw"))
    res = res.drop_regressors("b").drop_regressors("v")
    res = res.add_obs(case.y[35:], B[["c"]][35:], A[["w", "u"]][35:], 5, case.V[35:, 35:])
    assert_same_fit(res, fresh("c", "uw", 42))
    assert_same_fit(res.drop_regressors(0, varying=True), fresh("c", "w", 42))
    assert res.method == method
    assert_same_fit(start, fresh("ab", "uv"))


def test_the_record_of_an_update_is_that_of_the_stacked_fit():
    case = random_steps()
    res, whole = fit(case), fit_stacked(case)
    for update in (lambda r: r.drop_obs([3, 11]), lambda r: r.drop_regressors([0, 1])):
        ours, theirs = update(res).last_update, update(whole).last_update
        for name in ("ssr_change", "df_change", "fvalue", "pvalue"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9)
    assert res.last_update is None
    assert_allclose(ours.lzf, theirs.lzf, atol=1e-9)


def test_a_shared_block_or_the_whole_V_serves_new_steps():
    case, block = random_steps(), np.eye(5) + 0.3
    old, new = part(case, slice(20)), part(case, slice(20, 30))
    res = fit(old, BlockDiagonal(block)).add_obs(new.y, new.B, new.A, new.groups)
    assert_same_fit(res, fit(case, BlockDiagonal(block)))
    assert_same_fit(fit(old).add_obs(new.y, new.B, new.A, new.groups, case.V), fit(case))


def test_missing_values_in_new_rows():
    case = random_steps()
    res, new = fit(part(case, slice(25)), missing="drop"), part(case, slice(25, 30))
    new.A[1, 0] = np.nan
    later = res.add_obs(new.y, new.B, new.A, [5, 5, None, 5, 5], new.V)
    assert_refit(later, case, np.r_[:26, 28, 29])
    assert_same_fit(res.add_obs(new.y[1], new.B[1], new.A[1], 5, 1.0), res)


def test_one_labelled_row():
    case = random_steps()
    y, B, A = pd.Series(case.y), pd.DataFrame(case.B), pd.DataFrame(case.A, columns=["u", "v"])
    res = PartiallyVariantGLS(y[:29], B[:29], A[:29], case.groups[:29]).fit()
    whole = PartiallyVariantGLS(y, B, A, case.groups).fit()
    for row in ((B.loc[29], A.loc[29]), (case.B[29], {"v": A.v[29], "u": A.u[29]})):
        later = res.add_obs(y[29], *row, 5)
        assert_same_fit(later, whole)
        assert later.resid.index.equals(y.index)


def test_a_dropped_outlier_leaves_no_trace():
    case = random_steps()
    clean = fit(part(case, slice(1, 30)))
    case.y[0], case.A[0], case.B[0] = 1e15, 1e15, -1e15
    assert_same_fit(fit(case).drop_obs(0), clean)


def test_a_new_step_touches_no_old_row(monkeypatch):
    rng = np.random.default_rng(0)
    y, B, A = rng.normal(size=20_000), rng.normal(size=(20_000, 2)), np.ones(20_000)
    res = PartiallyVariantGLS(y, B, A, rng.integers(0, 5000, 20_000)).fit()
    sizes, eliminate = [], absorbed_groups._leaves

    def counted(table, members, *rest):
        sizes.append(len(members.rows))
        return eliminate(table, members, *rest)

    monkeypatch.setattr(absorbed_groups, "_leaves", counted)
    for step in range(5000, 5003):
        res = res.add_obs(y[:4], B[:4], A[:4], step)
        assert np.isfinite(res.bse).all()
    assert sizes == [4, 4, 4]


def test_constraints_last_where_columns_share_a_name():
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(40, 4)), columns=["a", "a", "b", "c"])
    model = PartiallyVariantGLS(rng.normal(size=40), exog, np.ones(40), np.arange(40) // 10)
    res = model.fit_constrained(([[1, 0, 1, 0]], [1]))
    for other in (
        res.drop_obs(0),
        res.add_regressors(np.cos(exog.b.values)),
        res.drop_regressors("c"),
    ):
        assert other.params.iloc[[0, 2]].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="Several columns are named 'a'"):
        res.drop_regressors(0)

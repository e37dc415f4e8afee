"""Index levels by name, a default index beside sorted rows, and labels of missing rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import BlockDiagonal, PartiallyVariantGLS, SingularGLS, fit_chunks

rng = np.random.default_rng(2)
FLAT = pd.DataFrame(rng.normal(size=(24, 3)), columns=["y", "x", "z"]).assign(
    unit=np.repeat(list("abcdefgh"), 3), t=np.tile([0, 1, 2], 8), v=rng.uniform(1, 3, 24)
)
PANEL = FLAT.set_index(["unit", "t", "v"])
BLOCK = np.eye(3) * [1, 2, 3] + 1
SHARED = BlockDiagonal(BLOCK, "unit")
ORDER = rng.permutation(24)
SHUFFLED = FLAT.iloc[ORDER]
MATRIX = np.kron(np.eye(8), BLOCK)


def fit(data, V=None, arrays=False, **options):
    if arrays:
        return SingularGLS(data.y, data[["x"]].assign(c=1.0), V, missing="drop").fit(**options)
    return smf.glm_singular("y ~ x", data, V=V).fit(**options)


def add(res, data, arrays=False):
    return res.add_obs(data.y, data[["x"]].assign(c=1.0)) if arrays else res.add_obs(data)


def saved(res):
    return pickle.loads(pickle.dumps(res))


def same_errors(got, wanted):
    assert_allclose(np.sort(got.bse), np.sort(wanted.bse))


@pytest.mark.parametrize("arrays", [False, True])
@pytest.mark.parametrize(("V", "sigma"), [(SHARED, MATRIX), ("v", FLAT.v)])
def test_v_names_a_level(V, sigma, arrays):
    wanted = smf.gls("y ~ x", FLAT, sigma=sigma).fit()
    same_errors(fit(PANEL, V, arrays), wanted)
    same_errors(add(saved(fit(PANEL[:12], V, arrays)), PANEL[12:], arrays), wanted)
    returning = PANEL[-1:].swaplevel(0, 1)
    same_errors(add(fit(PANEL, V, arrays).drop_obs(positions=[23]), returning, arrays), wanted)


@pytest.mark.parametrize("V", [SHARED, "v"])
def test_chunks_and_predictions_read_levels(V):
    same_errors(fit_chunks("y ~ x", [PANEL[:10], PANEL[10:]], V=V), fit(FLAT, V))
    got, wanted = (fit(d, V).get_prediction(d[:6]).se_obs for d in (PANEL, FLAT))
    assert np.isfinite(wanted).all()
    assert_allclose(got, wanted)


def test_a_dask_index():
    dd = pytest.importorskip("dask.dataframe")
    same_errors(
        fit(dd.from_pandas(FLAT.set_index("unit"), npartitions=2), SHARED), fit(FLAT, SHARED)
    )


@pytest.mark.parametrize("arrays", [False, True])
@pytest.mark.parametrize(
    ("cov_type", "names"),
    [
        ("cluster", {"groups": "unit"}),
        ("cluster", {"groups": ["unit", "t"]}),
        ("hac-groupsum", {"time": "t", "maxlags": 1}),
    ],
)
def test_robust_covariances_read_levels(cov_type, names, arrays):
    options = {"cov_type": cov_type, "cov_kwds": names}
    wanted = fit(FLAT, **options)
    same_errors(fit(PANEL, None, arrays, **options), wanted)
    same_errors(add(saved(fit(PANEL[:18], None, arrays, **options)), PANEL[18:], arrays), wanted)


def test_influence_and_steps_read_levels():
    got, wanted = (fit(d).get_influence(groups="unit").cooks_distance[0] for d in (PANEL, FLAT))
    assert_allclose(got, wanted)
    old, new = PANEL[:18].assign(c=1), PANEL[18:].assign(c=1)
    res = PartiallyVariantGLS(old.y, old[["x"]], old[["c"]], "unit").fit()
    got = res.add_obs(new.y, new[["x"]], new[["c"]])
    assert_allclose(got.params["x"], smf.ols("y ~ x + unit", FLAT).fit().params["x"])


def test_a_column_comes_before_a_level():
    same_errors(fit(PANEL.assign(v=1.0), "v"), fit(FLAT))


def test_new_rows_do_not_take_their_default_index_for_the_level():
    res = fit(FLAT.set_index("v"), "v")
    with pytest.raises(ValueError, match="V names the column 'v', which the data lack"):
        res.add_obs(FLAT[["y", "x"]][:2])
    with pytest.raises(ValueError, match="Did you mean 'unit'"):
        fit(PANEL, BlockDiagonal(BLOCK, "units"))


def test_a_new_regressor_may_not_hide_the_level():
    with pytest.raises(ValueError, match="other values under the name 'v'"):
        fit(PANEL, "v").add_regressors(PANEL.z.rename("v"))


@pytest.mark.parametrize("lost", [[], [3]])
@pytest.mark.parametrize("V", [pd.DataFrame(MATRIX), pd.Series(np.arange(1.0, 25))])
def test_a_default_index_beside_shuffled_rows_goes_by_label_and_warns(V, lost):
    data = SHUFFLED.assign(y=SHUFFLED.y.drop(lost))
    with pytest.warns(ValueWarning, match=r"V has the default index.*\.loc.*position") as caught:
        got = fit(data, V)
    assert [each.filename for each in caught] == [__file__]
    same_errors(got, fit(data.sort_index(), V.to_numpy()))
    same_errors(got, fit(data, V.loc[(data.index,) * V.ndim]))


@pytest.mark.parametrize(
    "call",
    [
        lambda values: fit(SHUFFLED, BlockDiagonal(BLOCK, values // 3)),
        lambda values: fit(SHUFFLED, cov_type="cluster", cov_kwds={"groups": values // 3}),
        lambda values: fit(SHUFFLED).add_regressors(values),
        lambda values: fit(SHUFFLED).drop_obs(values < 3),
        lambda values: fit(FLAT[:5]).add_obs(SHUFFLED, V=values + 1),
        lambda values: fit(SHUFFLED).add_obs(FLAT[:1], V_cross=values / 1000),
        lambda values: PartiallyVariantGLS.from_formula("y ~ x", SHUFFLED, groups=values // 3),
    ],
)
def test_other_arguments_warn_alike(call):
    with pytest.warns(ValueWarning, match="default index"):
        call(pd.Series(range(24)))


@pytest.mark.parametrize(
    ("data", "V"),
    [
        (SHUFFLED, FLAT.v),
        (SHUFFLED, pd.Series(np.full(24, 2.0))),
        (SHUFFLED, pd.DataFrame(np.eye(24) + 1)),
        (SHUFFLED[:20], pd.DataFrame(MATRIX)),
        (SHUFFLED.rename_axis("id"), pd.DataFrame(MATRIX).rename_axis("id")),
        (FLAT.assign(y=FLAT.y.drop([2])), pd.DataFrame(MATRIX)),
    ],
)
def test_no_warning_where_the_meaning_is_plain(data, V):
    same_errors(fit(data, V), fit(data, V.loc[(data.index,) * V.ndim].to_numpy()))


def test_the_unsorted_data_may_supply_clusters_and_regressors():
    data = FLAT.assign(y=FLAT.y.drop([2]))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": FLAT.unit}}
    got = fit(data.iloc[ORDER].drop(columns="z"), **options).add_regressors("z", data)
    same_errors(got, smf.glm_singular("y ~ x + z", data).fit(**options))


@pytest.mark.parametrize("arrays", [False, True])
@pytest.mark.parametrize("index", [FLAT.index, pd.date_range("2020", periods=24), PANEL.index])
def test_a_window_rolls_over_missing_rows(index, arrays):
    data = FLAT.assign(x=FLAT.x.drop([1, 9, 10])).set_axis(index)[:20]
    res = fit(data[:8], arrays=arrays)
    for i in range(8, 20):
        res = saved(add(res, data[i : i + 1], arrays).drop_obs([index[i - 8]]))
    same_errors(res, smf.ols("y ~ x", data[12:]).fit())
    with pytest.raises(KeyError, match="No row of the model"):
        res.drop_obs([index[22]])


def test_missing_labels_in_other_forms():
    data = pd.concat([FLAT] * 4, ignore_index=True)
    data = data.assign(x=data.x.drop([5, 80]))
    same_errors(fit(data).drop_obs(range(70)), fit(data[70:]))
    panel = PANEL.assign(y=PANEL.y.drop("b", level=0))
    assert fit(panel).drop_obs(["a", "b"]).nobs == 18
    steps = PartiallyVariantGLS.from_formula("y ~ x", data[:70], groups="unit").fit()
    assert saved(steps.add_obs(data[80:81])).drop_obs([4, 5, 80]).nobs == 68


def test_only_missing_labels_are_passed_over():
    data = FLAT.assign(x=FLAT.x.drop([23]))
    for res in (
        smf.glm_singular("y ~ x", FLAT, subset=FLAT.index < 23).fit(),
        fit(data).add_obs(data[23:], ignore_index=True),
    ):
        with pytest.raises(KeyError, match="label 23"):
            res.drop_obs([23])


def test_format_1_knows_the_rows_that_were_missing_at_first():
    state = smf.glm_singular("y ~ x", FLAT.assign(x=FLAT.x.drop([7]))).__getstate__()
    del state["left_out"]
    model = SingularGLS.__new__(SingularGLS)
    model.__setstate__({**state, "format": 1})
    assert model.fit().drop_obs([6, 7]).nobs == 22

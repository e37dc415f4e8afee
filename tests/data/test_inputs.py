"""Input as people have it: V follows the rows, types do not matter, and faults are named."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse

import sm_singular
from sm_singular import BlockDiagonal, InvalidCovarianceError, SingularGLS

N = 12
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.integers(0, 20, N), "x": RNG.integers(0, 9, N)}, dtype=float)
DATA = DATA.assign(g=np.tile([0, 1, 2], 4), v=np.arange(1.0, N + 1))
BLOCKS = [
    np.array([[4, 2, 1, 0], [2, 5, 1, 1], [1, 1, 3, -1], [0, 1, -1, 6.0]]) + k * np.eye(4)
    for k in range(3)
]
V = sum(np.kron(block, np.diag(np.arange(3) == k)) for k, block in enumerate(BLOCKS))
Y, X = DATA["y"].to_numpy(), np.column_stack([np.ones(N), DATA["x"]])

INDEXES = {
    "default": pd.RangeIndex(N),
    "shuffled": pd.Index(RNG.permutation(N)),
    "years": pd.Index(range(1990, 1990 + N)),
    "text": pd.Index(list("lkjihgfedcba")),
    "dates": pd.date_range("2020-01-01", periods=N),
    "zoned": pd.date_range("2020-03-25", periods=N, tz="Europe/Paris"),
    "periods": pd.period_range("2020Q1", periods=N, freq="Q"),
    "multi": pd.MultiIndex.from_product([[2, 1, 3], list("abcd")]),
    "duplicate": pd.Index(list("aabbccddeeff")),
}


def assert_gls(res, rows=slice(None), V=V):
    rows = np.arange(N)[rows]
    peer = sm.GLS(Y[rows], X[rows], V[np.ix_(rows, rows)]).fit()
    assert_allclose(res.params, peer.params, rtol=1e-10)
    assert_allclose(res.bse, peer.bse, rtol=1e-10)
    assert_allclose(res.wresid, peer.wresid, atol=1e-10)


@pytest.mark.parametrize("index", INDEXES)
def test_V_follows_the_rows_through_missing_and_subset(index):
    data = DATA.set_axis(INDEXES[index])
    data.iloc[[1, 11], 0] = np.nan
    subset = np.arange(N) != 4
    kept = np.flatnonzero(subset & data["y"].notna())
    labelled, order = pd.DataFrame(V, data.index, data.index), RNG.permutation(N)
    spoiled = V.copy()
    spoiled[1], spoiled[:, 1] = np.nan, np.nan
    forms = [V, spoiled, V.tolist(), sparse.coo_array(V), labelled, labelled.iloc[kept, kept]]
    forms += [V[np.ix_(kept, kept)], V[np.ix_(subset, subset)]]
    forms += [BlockDiagonal(BLOCKS, "g"), BlockDiagonal(dict(enumerate(BLOCKS)), data["g"])]
    forms += [BlockDiagonal(np.array(BLOCKS), DATA["g"].to_numpy())]
    forms += [labelled.iloc[order, order[::-1]]] if data.index.is_unique else []
    forms += [pd.DataFrame(V)] if index != "shuffled" else []
    for form in forms:
        res = smf.glm_singular("y ~ x", data, subset, V=form).fit()
        assert_gls(res, kept)
        assert res.resid.index.equals(data.index[kept])
    exog = pd.DataFrame(X, data.index)
    assert_gls(
        SingularGLS(data["y"], exog, labelled, missing="drop").fit(), data["y"].notna().to_numpy()
    )


def test_a_subset_of_labels_may_reorder_the_rows():
    for form in (V, sparse.csr_matrix(V), BlockDiagonal(BLOCKS, "g"), pd.DataFrame(V)):
        for rows in ([9, 3, 0, 4, 7, 8], list(range(N))[::-1]):
            assert_gls(smf.glm_singular("y ~ x", DATA, rows, V=form).fit(), rows)


def test_a_default_index_goes_by_label_where_it_can():
    shuffled = DATA.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="position"):
        assert_gls(smf.glm_singular("y ~ x", shuffled, V=pd.DataFrame(V)).fit(), shuffled.index)
    # Labels 1 to 12 do not match 0 to 11, even once the twelfth row is missing.
    data = DATA.set_axis(range(1, N + 1)).assign(y=np.append(Y[:-1], np.nan))
    assert_gls(smf.glm_singular("y ~ x", data, V=pd.DataFrame(V)).fit(), slice(-1))


@pytest.mark.parametrize("index", [name for name in INDEXES if name != "multi"])
def test_V_read_back_from_csv(index):
    data = DATA.set_axis(INDEXES[index])
    order = RNG.permutation(N) if data.index.is_unique else np.arange(N)
    text = pd.DataFrame(V, data.index, data.index).iloc[order, order].to_csv()
    assert_gls(smf.glm_singular("y ~ x", data, V=pd.read_csv(io.StringIO(text), index_col=0)).fit())
    if index == "dates":
        read = pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True)
        assert_gls(smf.glm_singular("y ~ x", data, V=read).fit())


def test_variances_weights_and_sigma():
    v = DATA["v"]
    for options in (
        {"V": "v"},
        {"sigma": v[::-1]},
        {"weights": 1 / v},
        {"V": v.tolist()},
        {"V": v.to_frame()},
    ):
        assert_gls(smf.glm_singular("y ~ x", DATA, **options).fit(), V=np.diag(v))
    assert_gls(SingularGLS(Y, X, weights=4).fit(), V=np.eye(N) / 4)
    res = SingularGLS(Y, X, weights=np.arange(N) > 0).fit()
    assert (res.nobs, res.df_resid, len(res.resid)) == (N - 1, N - 3, N)
    assert_allclose(res.llf, sm.OLS(Y[1:], X[1:]).fit().llf)


def test_names_come_from_the_callers_scope():
    y, x = Y, X[:, 1]  # noqa: F841
    assert smf.glm_singular is sm_singular.glm_singular
    assert_gls(smf.glm_singular("y ~ x", V=V).fit())
    assert_gls(SingularGLS.from_formula("y ~ x", V=V).fit())
    assert isinstance(smf.glm_singular("y ~ x"), sm.GLS)


@pytest.mark.parametrize(
    "kind",
    [
        "int8",
        "uint16",
        "float32",
        "Int64",
        "Float32",
        "object",
        "double[pyarrow]",
        "int64[pyarrow]",
    ],
)
def test_column_types(kind):
    data, matrix = DATA.astype(kind), pd.DataFrame(V).astype(kind.lstrip("u"))
    assert_gls(smf.glm_singular("y ~ x", data, V=matrix).fit())
    assert_gls(smf.glm_singular("y ~ x", data, V="v").fit(), V=np.diag(DATA["v"]))
    assert_gls(SingularGLS(data["y"], data.assign(one=True)[["one", "x"]], matrix).fit())


def test_other_containers():
    frozen, wide = V.copy(), np.repeat(X, 2, axis=1)
    frozen.flags.writeable = False
    assert_gls(SingularGLS(Y.tolist(), X.tolist(), frozen).fit())
    assert_gls(SingularGLS(Y[:, None], wide[:, ::2], np.asfortranarray(V)).fit())
    assert_gls(SingularGLS([Decimal(v) for v in Y], X, V.astype(int)).fit())
    assert_gls(SingularGLS(DATA["y"].astype("category"), X, V).fit())
    holes = DATA["y"].astype("Int64").mask(DATA.index == 3)
    for endog in (holes, np.ma.masked_array(Y, DATA.index == 3), holes.astype(object).tolist()):
        assert_gls(SingularGLS(endog, X, V, missing="drop").fit(), DATA.index != 3)


def changed(matrix, *entries):
    matrix = np.array(matrix)
    for at, value in entries:
        matrix[at] = value
    return matrix


LABELLED = DATA.set_axis(INDEXES["text"])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed(V, ((0, 3), 1.0)), r"not symmetric: between rows 'l', 'i'.*V \+ V.T"),
        (np.triu(V), "not symmetric"),
        (changed(V, ((0, 3), 9.0), ((3, 0), 9.0)), "indefinite.*rows 'l', 'i', 'f', 'c'.*tol"),
        (changed(V, ((2, 2), -1.0)), "negative variance .* row 'j'.*set it to 0"),
        (
            changed(V, ((0, 0), 0.0)),
            "zero variance with a nonzero covariance, between rows 'l', 'i'",
        ),
        (changed(V, ((0, 0), np.inf)), "infinite variance with a nonzero covariance"),
        (changed(V, ((0, 1), np.nan), ((1, 0), np.nan)), "NaN at rows 'l', 'k'"),
        (changed(V, ((5, 5), np.nan)), "NaN at row 'g'"),
        (changed(V, ((0, 1), np.inf)), "infinite covariance"),
        (V[1:, 1:], "wrong size: it is for 11 rows, and the data have 12"),
        (V[:, 1:], r"wrong shape, \(12, 11\)"),
        (V + 0j, "complex"),
    ],
)
def test_faults_in_a_matrix(matrix, message, form, route):
    with pytest.raises(InvalidCovarianceError, match=message):
        smf.glm_singular("y ~ x", LABELLED, V=form(matrix))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"V": pd.Series(1.0, range(1, N + 1))},
            InvalidCovarianceError,
            "labels of V .* lacks 'l'",
        ),
        ({"V": pd.DataFrame(V, LABELLED.index, list("ABCDEFGHIJKL"))}, ValueError, "each other"),
        ({"V": ["1,5"] * N}, InvalidCovarianceError, "text .* '1,5'.*decimal"),
        ({"V": "w"}, ValueError, "column 'w'"),
        ({"sigma": -np.ones(N)}, InvalidCovarianceError, "^sigma: .*negative"),
        (
            {"weights": changed(np.ones(N), (1, -1))},
            InvalidCovarianceError,
            "weights is negative .* row 'k'",
        ),
        ({"weights": V}, InvalidCovarianceError, "as V"),
        ({"weights": np.zeros(N)}, ValueError, "no rows"),
        ({"V": V, "weights": 1}, ValueError, "only one"),
        ({"V": np.ones((3, 4, 4))}, InvalidCovarianceError, "BlockDiagonal"),
        ({"V": BlockDiagonal(np.eye(5))}, InvalidCovarianceError, "order 5"),
        (
            {"V": BlockDiagonal(np.eye(3), "g")},
            InvalidCovarianceError,
            "group 0: the group has 4 rows",
        ),
        (
            {"V": BlockDiagonal({0: BLOCKS[0]}, "g")},
            InvalidCovarianceError,
            "no block for group 1, 2",
        ),
        ({"V": BlockDiagonal(BLOCKS, list("cab") * 4)}, InvalidCovarianceError, "Pass a dict"),
        (
            {"V": BlockDiagonal(BLOCKS[0], [None, 1, 2] * 4)},
            InvalidCovarianceError,
            "NaN at rows 'l'",
        ),
        ({"weigths": 1}, TypeError, "Did you mean 'weights'"),
        ({"v": V}, TypeError, "Did you mean 'V'"),
        ({"tol": -1}, ValueError, "tol is -1"),
        ({"missing": "omit"}, ValueError, "'drop'"),
        ({"on_inconsistent": "ignore"}, ValueError, "'project'"),
        ({"subset": ["zz"]}, KeyError, "subset"),
        ({"subset": np.zeros(N, bool)}, ValueError, "no rows"),
    ],
)
def test_faults_in_the_arguments(options, error, message):
    with pytest.raises(error, match=message):
        smf.glm_singular("y ~ x", LABELLED, **options)


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (changed(Y, (2, np.inf)), X, "endog has infinite values at row 2"),
        (Y, changed(X, ((4, 1), -np.inf)), "exog has infinite values at row 4, in column 1"),
        (LABELLED["y"].mask(LABELLED.index == "c"), X, "endog has NaN at row 'c'.*missing='drop'"),
        (Y[1:], X, "different sizes"),
        (Y[:0], X[:0], "no rows"),
        (X, X, "several responses"),
        (Y + 1j, X, "endog holds complex"),
        (Y, LABELLED.assign(x=["2"] * 11 + ["1,5"]), "column 'x', holds text .* '1,5' at row 'a'"),
        (LABELLED["y"], DATA[["x"]], "labels of endog and exog"),
    ],
)
def test_faults_in_arrays(endog, exog, message):
    with pytest.raises(ValueError, match=message):
        SingularGLS(endog, exog)


def test_faults_in_a_formulas_data():
    with pytest.raises(ValueError, match="NaN at row 'l', in column 'x'"):
        smf.glm_singular("y ~ x", LABELLED.assign(x=changed(Y, (0, np.nan))), missing="none")
    with pytest.raises(ValueError, match="infinite values at row 'l'"):
        smf.glm_singular("y ~ x:C(g)", LABELLED.assign(x=changed(Y, (0, np.inf))))
    with pytest.raises(ValueError, match="'1,5'"):
        smf.glm_singular("y ~ x", LABELLED.assign(x="1,5"))
    with pytest.raises(ValueError, match="several responses"):
        smf.glm_singular("y + v ~ x", LABELLED)


def test_faults_in_the_options_of_fit():
    model = SingularGLS(Y, X)
    assert model.fit("pinv").method == model.fit("qr").method == "ipm"
    for options, message in (
        ({"method": "ulz"}, "Did you mean 'uls'"),
        ({"U": 1.0}, "method='uls'"),
        ({"method": "uls", "U": np.eye(3)}, "2 by 2"),
        ({"method": "uls", "U": [[1, 1], [0, 1]]}, "not symmetric"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(**options)
    named = smf.glm_singular("y ~ x", DATA)
    U = pd.Series({"x": 2.0, "Intercept": 1.0})
    assert_allclose(named.fit("uls", U=U).uls.U, np.diag([1, 2]))
    with pytest.raises(ValueError, match="labels of U"):
        named.fit("uls", U=U.rename({"x": "z"}))
    with pytest.raises(TypeError, match="cov_type"):
        model.fit(covtype="HC1")


def assert_is_the_fit(model, keep=slice(None)):
    expected, res = sm.GLS(Y[keep], X[keep], V[keep][:, keep]).fit(), model.fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-10)


@pytest.mark.parametrize("index", ["default", "text", "multi"])
def test_labelled_blocks_follow_shuffled_rows(index):
    data = DATA.set_axis(INDEXES[index])
    whole = pd.DataFrame(V, data.index, data.index)
    blocks = {k: whole.iloc[k::3, k::3] for k in range(3)}
    data.loc[data.index[4], "y"] = np.nan
    data = data.iloc[np.random.default_rng(1).permutation(N)]
    for given in (
        BlockDiagonal(blocks, "g"),
        BlockDiagonal(blocks.values()),
        BlockDiagonal(pd.Series(blocks), "g"),
    ):
        assert_is_the_fit(smf.glm_singular("y ~ x", data, V=given), np.arange(N) != 4)


def test_labels_of_blocks_that_cut_across_the_groups_are_not_the_rows():
    labels = np.arange(N).reshape(3, 4)
    blocks = [pd.DataFrame(block, at, at) for block, at in zip(BLOCKS, labels, strict=True)]
    assert_is_the_fit(smf.glm_singular("y ~ x", DATA, V=BlockDiagonal(blocks, "g")))


def test_a_shared_block_with_the_labels_in_another_order_is_refused():
    block = pd.DataFrame(BLOCKS[0], list("abcd"), list("abcd"))
    data = DATA.set_axis(np.repeat(list("abcd"), 3))
    fits = [
        smf.glm_singular("y ~ x", data, V=BlockDiagonal(each, "g")).fit()
        for each in (block, BLOCKS[0])
    ]
    assert fits[0].ssr == fits[1].ssr
    with pytest.raises(InvalidCovarianceError, match="a group has rows 'd', 'c', 'b', 'a'"):
        smf.glm_singular("y ~ x", data[::-1], V=BlockDiagonal(block, "g"))


@pytest.mark.parametrize("given", [V, sparse.csr_array(V), BlockDiagonal(BLOCKS, "g")])
def test_a_matrix_does_not_say_how_copies_of_a_row_are_correlated(given):
    subset = [3, 3, 0, 1, 2]
    with pytest.raises(InvalidCovarianceError, match="subset repeats row 3,"):
        smf.glm_singular("y ~ x", DATA, subset, V=given)
    assert smf.glm_singular("y ~ x", DATA, subset, V=np.eye(5)).fit().df_resid == 3


@pytest.mark.parametrize(
    "index", [pd.to_timedelta(range(N), unit="D"), pd.date_range("2020", periods=6).repeat(2)]
)
def test_durations_and_repeated_dates_are_read_back(index):
    text = io.StringIO(pd.DataFrame(V, index, index).to_csv())
    read = pd.read_csv(text, index_col=0, parse_dates=isinstance(index, pd.DatetimeIndex))
    assert_is_the_fit(smf.glm_singular("y ~ x", DATA.set_axis(index), V=read))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,2,1\nb,#DIV/0!,2", "'#DIV/0!' at row 'b'"),
        (",a,b\na,2,\u22121\nb,-1,2", "'\u22121' at row 'a'"),
        (",a,b,\na,2,1,\nb,1,2,", "Only its columns have 'Unnamed: 3'"),
        (",a,b\na,2,1\nb,1,2\nTotal,3,3", "Only its rows have 'Total'"),
        (",a, b\na,2,1\nb,1,2", "Only its rows have 'b', and only its columns have ' b'"),
        (";a;b\na;2;1\nb;1;2", "read_csv's sep"),
    ],
)
def test_the_fault_of_a_file_is_pointed_at(text, message):
    read = pd.read_csv(io.StringIO(text), index_col=0)
    with pytest.raises(InvalidCovarianceError, match=message):
        SingularGLS(pd.Series([1.0, 2.0], ["a", "b"]), np.ones(2), read)


def test_names_come_from_patsy_matrices_or_are_set_by_hand():
    model = SingularGLS(*patsy.dmatrices("v ~ x", DATA), V)
    assert (model.endog_names, model.exog_names) == ("v", ["Intercept", "x"])
    model.exog_names[:] = ["a", "b"]
    assert_allclose(model.fit_constrained("b = 2").params[1], 2)


@pytest.mark.parametrize("placeholder", ["-", "?", "#DIV/0!"])
def test_a_placeholder_does_not_turn_a_column_of_numbers_into_a_factor(placeholder):
    data = LABELLED.assign(x=[*map(str, range(N - 1)), placeholder])
    with pytest.raises(ValueError, match=r"numbers written as text.*'a'"):
        smf.glm_singular("y ~ x", data)


@pytest.mark.parametrize("term", ["x.fillna(x.mean())", "x.ffill()"])
def test_filling_gaps_from_other_rows_is_refused_where_those_change(term):
    data = DATA.assign(x=DATA["x"].mask(DATA.index.isin([2, 6])))
    with pytest.raises(ValueError, match="other rows"):
        sm_singular.fit_chunks(f"y ~ {term}", [data[:6], data[6:]])
    with pytest.raises(ValueError, match="other rows"):
        smf.glm_singular(f"y ~ {term}", data[:6]).fit().add_obs(data[6:])

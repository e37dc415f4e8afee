"""V given by its inverse: against V written out, with columns for the free directions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from every_call import Side, case, check, pairs
from numpy.testing import assert_allclose
from scipy import sparse
from sparse_cases import differences, gram, lattice_root, shrink

from sm_singular import (
    InvalidCovarianceError,
    MatrixTooLargeError,
    Precision,
    SingularGLS,
    options,
)

import oracle
from problems import assert_close

rng = np.random.default_rng(8)
UNITS = sparse.diags(np.cos(np.arange(54)) + 2)
FIELDS = sparse.block_diag([gram(lattice_root(5, 6)), [[0.0]], gram(differences(23).T)])
DEFINITE = (UNITS @ (FIELDS + 0.3 * sparse.eye(54)) @ UNITS).tocsr()
LABELS = case(np.eye(54), None).data.index
WHOLE = {
    "sparse": Precision(DEFINITE, labels=LABELS),
    "frame": Precision(pd.DataFrame(DEFINITE.toarray(), LABELS, LABELS).iloc[::-1]),
}


@pytest.mark.parametrize(("form", "call"), pairs(WHOLE))
def test_every_call_under_a_definite_precision(form, call, monkeypatch):
    """The rows that are yet to come are hidden. They arrive by V_cross, or by the whole."""
    if form == "sparse" and call != "saving":
        shrink(monkeypatch)
        plain = Side.__init__

        def by_precision(side, case, dense, method):
            plain(side, case, dense, method)
            side.ties = side.ties if dense else {"V": WHOLE[form]}

        monkeypatch.setattr(Side, "__init__", by_precision)
    clusters = np.repeat([0, 0, 1], [30, 1, 23])
    found = case(np.linalg.inv(DEFINITE.toarray()), lambda rows: WHOLE[form], cluster=clusters)
    check(found, call, "uls" if len(form + call) % 2 else "ipm")


WALKS = [gram(differences(m).T) * m for m in (9, 12, 2, 17)]
SINGULAR = {
    "lattice": gram(lattice_root(5, 8)),
    "second order": gram(differences(40, 2).T),
    "walks": sparse.block_diag(WALKS, format="csr"),
    "units": (UNITS.tocsr()[:40, :40] @ gram(differences(40).T) @ UNITS.tocsr()[:40, :40]),
}
DATA = pd.DataFrame(rng.standard_normal((40, 4)), columns=list("xzwy")).assign(one=1.0)
NAMES = ["one", "x", "z"]


def null_basis(Q):
    """Return the simple vectors that span the null space, free of rounding error."""
    if Q is SINGULAR["walks"]:
        return np.repeat(np.eye(4), [9, 12, 2, 17], axis=0)
    if Q is SINGULAR["second order"]:
        return np.vander(np.arange(40) / 32, 2)
    return 1 / UNITS.diagonal()[:40, None] if Q is SINGULAR["units"] else np.ones((40, 1))


class Pair:
    """A fit under a singular Q, and one with a g-inverse for V and columns for Q's null space."""

    def __init__(self, Q, shown):
        self.Q, self.V = Precision(Q, labels=DATA.index), np.linalg.pinv(Q.toarray(), 1e-12)
        self.free = null_basis(Q)
        self.V += self.free @ self.free.T
        self.X = pd.concat([DATA[NAMES], pd.DataFrame(self.free)], axis=1)
        self.V = pd.DataFrame(self.V)
        rows = DATA.loc[shown]
        self.ours = SingularGLS(rows["y"], rows[NAMES], self.Q).fit()
        self.peer = SingularGLS(rows["y"], self.X.loc[shown], self.V.loc[shown, shown]).fit()


def assert_same(ours, peer):
    assert (ours.nobs, ours.df_resid) == (peer.nobs, peer.df_resid)
    for name in "bse", "tvalues":
        assert_close(getattr(ours, name)[NAMES], getattr(peer, name)[NAMES])
    assert_allclose(ours.ssr, peer.ssr)


@pytest.fixture(params=["all rows", "gaps"])
def shown(request):
    gone = [0, 5, 6, 20, 21, 39] if request.param == "gaps" else []
    return np.delete(np.arange(40), gone)


@pytest.fixture(params=SINGULAR)
def pair(request, shown, monkeypatch):
    shrink(monkeypatch, written=request.param not in ("walks", "units"))
    return Pair(SINGULAR[request.param], shown)


def test_the_fit_and_its_likelihood(pair, shown):
    res, Q = pair.ours, pair.Q._matrix.toarray()
    assert_same(res, pair.peer)
    hidden = np.delete(np.arange(40), shown)
    ties = Q[np.ix_(shown, hidden)]
    Q = Q[np.ix_(shown, shown)] - ties @ np.linalg.pinv(Q[np.ix_(hidden, hidden)]) @ ties.T
    values = (values := np.linalg.eigvalsh(Q))[values > 1e-10]
    rank = len(values)
    assert res.rank_V == rank
    assert_allclose(
        res.llf, (np.log(values).sum() - rank * (np.log(2 * np.pi * res.ssr / rank) + 1)) / 2
    )
    y, one = DATA["y"].to_numpy()[shown], np.ones(len(shown))
    y = y - (one @ Q @ y) / (one @ Q @ one) if res.estimable["one"] else y
    assert_allclose(res.rsquared, 1 - res.ssr / (y @ Q @ y))
    assert_allclose([res.df_model, res.fvalue], [2, pair.peer.f_test("x, z").fvalue])
    whiten = res.model.whiten(np.eye(len(shown)))
    assert_close(whiten.T @ whiten, Q)
    assert "Durbin-Watson" in str(res.summary())


def test_updates_and_saving(pair):
    gone = [2, 3, 22, 30]
    steps = [res.drop_obs(gone) for res in (pair.ours, pair.peer)]
    new = DATA.loc[gone[:3]]
    loaded = pickle.loads(pickle.dumps(steps[0]))
    more = [
        loaded.add_obs(new["y"], new[NAMES], pair.Q),
        steps[1].add_obs(
            new["y"],
            pair.X.loc[new.index],
            pair.V.loc[tuple([[*steps[1].resid.index, *new.index]] * 2)],
        ),
    ]
    wider = [res.add_regressors(DATA["w"]) for res in more]
    for ours, peer in steps, more, wider:
        assert_same(ours, peer)
        step = ours.last_update
        lzf = step.lzf.dropna()
        cov = step.lzf_cov.loc[lzf.index, lzf.index]
        assert_allclose(lzf @ np.linalg.solve(cov, lzf), abs(step.ssr_change))
    assert_close(more[0].last_update.lzf, more[1].last_update.lzf)


def test_prediction(pair):
    new = DATA.loc[[3, 4, 30]]
    ours, peer = (res.drop_obs(new.index) for res in (pair.ours, pair.peer))
    found = ours.get_prediction(new[NAMES], V=pair.Q)
    old, V = peer.resid.index, pair.V.loc[new.index]
    expected = peer.get_prediction(pair.X.loc[new.index], V=V[new.index], V_cross=V[old])
    assert_close([found.predicted, found.se_obs], [expected.predicted, expected.se_obs])


@pytest.mark.parametrize("groups", [None, np.repeat([0, 1, 2, 3, 4], [9, 6, 6, 2, 17])])
def test_influence_and_deletion(pair, shown, groups):
    groups = None if groups is None else groups[shown]
    ours, peer = (res.get_influence(groups) for res in (pair.ours, pair.peer))
    for name in "df_num", "sigma2_not_obsi", "resid_press":
        assert_close(getattr(ours, name), getattr(peer, name))
    assert_close(np.asarray(ours.params_not_obsi)[:, 1:3], np.asarray(peer.params_not_obsi)[:, 1:3])
    ours, peer = (res.deletion_diagnostics([2, 22, 23]) for res in (pair.ours, pair.peer))
    assert_close([*ours.predicted_resid, ours.fvalue], [*peer.predicted_resid, peer.fvalue])


def test_recursive_residuals(pair):
    ours, peer = (res.get_recursive() for res in (pair.ours, pair.peer))
    assert_close(ours.resid_recursive, peer.resid_recursive, 1e-6)
    assert_close(ours.params[["x", "z"]][8:], peer.params[["x", "z"]][8:], 1e-6)


def test_against_the_oracle(method):
    Q, rng = gram(differences(12).T).toarray(), np.random.default_rng(1)
    X, y = rng.integers(-4, 5, (12, 2)), rng.integers(-9, 9, 12).astype(float)
    y[[3, 4, 11]] = np.nan
    kept, walk = ~np.isnan(y), np.minimum.outer(*[np.arange(1, 13)] * 2)
    truth = oracle.fit(y[kept], np.column_stack([X, np.ones(12)])[kept], walk[kept][:, kept])
    res = SingularGLS(y, X, Precision(Q), missing="drop").fit(method)
    assert_close([*res.params, res.ssr, res.df_resid], [*truth.params[:2], truth.ssr, 6])
    assert_close(res.normalized_cov_params, truth.cov[:2, :2])


def test_a_diagonal_precision_is_weights():
    weights = np.append([0, np.inf], rng.uniform(1, 2, 38))
    fits = [
        SingularGLS(DATA["y"], DATA[NAMES], **V).fit()
        for V in ({"V": Precision(np.diag(weights))}, {"weights": weights})
    ]
    assert_same(*fits)
    assert (fits[0].nobs, fits[0].llf) == (39, fits[1].llf)


def test_a_long_walk_with_gaps_is_never_written_out(monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 100)
    n, rng = 30_000, np.random.default_rng(2)
    X = np.column_stack([np.ones(n), np.arange(n), 1e4 + rng.standard_normal(n)])
    y = X @ [1, 0.1, 2] + rng.standard_normal(n).cumsum()
    y[rng.random(n) < 0.2] = y[5000:9000] = np.nan
    res = SingularGLS(y, X, Precision(gram(differences(n).T)), missing="drop").fit()
    steps = np.diff(np.column_stack([X[:, 1:], y])[~np.isnan(y)], axis=0)
    peer = sm.WLS(steps[:, 2], steps[:, :2], 1 / steps[:, 0]).fit()
    assert res.estimable.tolist() == [False, True, True]
    assert_allclose([res.params[1:], res.bse[1:]], [peer.params, peer.bse], rtol=1e-6)
    assert_close(res.wresid[res.wresid != 0], peer.wresid, 1e-5)
    assert_allclose(np.nansum(res.get_recursive().resid_recursive ** 2), peer.ssr, rtol=1e-6)


def test_the_inverse_is_written_out_only_within_the_limit(monkeypatch):
    monkeypatch.setattr(options, "max_dense_order", 10)
    model = SingularGLS(DATA["y"], DATA[NAMES], Precision(DEFINITE[:40, :40]))
    with pytest.raises(MatrixTooLargeError, match="inverse of this Precision has order 39"):
        _ = model.sigma
    fitted, variances = model.fit().get_prediction(), np.linalg.inv(DEFINITE[:40, :40].toarray())
    assert_allclose(fitted.var_resid, model.fit().scale * variances.diagonal())


def test_whole_numbers_in_single_precision_keep_their_rank():
    Q, y = gram(differences(5000).T).astype(np.float32), np.cos(np.arange(5000))
    assert SingularGLS(y, np.arange(5000), Precision(Q)).fit().rank_V == 4999


def test_clusters_of_whole_walks():
    groups = np.repeat(range(4), [9, 12, 2, 17])
    res = SingularGLS(DATA["y"], DATA[NAMES], Precision(SINGULAR["walks"])).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    steps = (DATA.groupby(groups).diff().mul(np.bincount(groups)[groups] ** 0.5, axis=0)).dropna()
    peer = sm.OLS(steps["y"], steps[["x", "z"]]).fit(
        cov_type="cluster", cov_kwds={"groups": groups[steps.index]}
    )
    assert_allclose(res.bse[1:], peer.bse)


def test_the_summary_needs_no_square_map(monkeypatch):
    shrink(monkeypatch)
    monkeypatch.setattr("sm_singular.linalg.cholesky._AFFORDABLE", 0)
    monkeypatch.setattr(options, "max_dense_order", 10)
    rows = DATA[1:]
    res = SingularGLS(
        rows["y"], rows[NAMES], Precision(SINGULAR["lattice"], labels=DATA.index)
    ).fit()
    with pytest.raises(MatrixTooLargeError, match="would fill in"):
        _ = res.wresid
    assert "Durbin-Watson" in str(res.summary())


def test_what_has_no_meaning_is_refused():
    walk = Precision(gram(differences(39).T))
    res, new = SingularGLS(DATA["y"][:39], DATA[NAMES][:39], walk).fit(), DATA[39:]
    with pytest.raises(InvalidCovarianceError, match=r"no covariances.*In place of V_cross"):
        res.add_obs(new["y"], new[NAMES], 1.0, np.eye(1, 39))
    with pytest.raises(InvalidCovarianceError, match="differs from the model's V"):
        res.add_obs(new["y"], new[NAMES], Precision(SINGULAR["lattice"]))
    with pytest.raises(ValueError, match="no covariances"):
        _ = res.model.sigma
    longer = Precision(gram(differences(40).T))
    assert_same(
        res.add_obs(new["y"], new[NAMES], longer), SingularGLS(DATA["y"], DATA[NAMES], longer).fit()
    )


@pytest.mark.parametrize(
    ("place", "value", "text"),
    [
        (("b", "b"), 0.1, "precision matrix is not positive semidefinite.*'a', 'b'"),
        (("b", "c"), 0.5, "not symmetric between rows 'b', 'c'"),
        (("b", "c"), np.nan, "NaN at rows 'b', 'c'"),
        (("b", "c"), np.inf, "infinite entry"),
        (("b", "b"), -1.0, "negative diagonal entry at row 'b'"),
        (("b", "b"), 0.0, "ties rows 'a', 'b'"),
    ],
)
def test_what_is_no_precision(place, value, text):
    labels = list("abcd")
    Q = pd.DataFrame(gram(differences(4).T).toarray(), labels, labels)
    Q.loc[place] = value
    with pytest.raises(InvalidCovarianceError, match=text):
        SingularGLS(pd.Series(np.arange(4.0), labels), np.ones(4), Precision(Q))


def test_comparing_with_a_fit_under_the_inverse_written_out():
    y, X = np.sin(np.arange(54.0)), np.vander(np.linspace(0, 1, 54), 3)
    V = np.linalg.inv(DEFINITE.toarray())
    full, small = SingularGLS(y, X, Precision(DEFINITE)).fit(), SingularGLS(y, X[:, 1:], V).fit()
    assert_allclose(full.compare_f_test(small), SingularGLS(y, X, V).fit().compare_f_test(small))
    for other in (Precision(DEFINITE + sparse.eye(54)), Precision(gram(differences(54).T))):
        with pytest.raises(ValueError, match="different V"):
            SingularGLS(y, X, other).fit().compare_f_test(small)

"""Input that is refused is refused for its true cause, and before the memory runs out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_singular
from sm_singular import (
    ARMA,
    BlockDiagonal,
    Components,
    Grouped,
    MatrixTooLargeError,
    SingularGLS,
    Unstructured,
    Variances,
    glm_singular,
)
from sm_singular.linalg import cholesky

ROW = np.arange(60)
DATA = pd.DataFrame({"y": np.sin(ROW**3), "x": np.cos(ROW**2), "g": ROW // 5, "t": ROW % 5})


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
def test_sparse_constraints_and_hypotheses(kind):
    model, R, q = glm_singular("y ~ x + t", DATA), np.array([[0, 1, 1], [1, 0, 0]]), [[1.0], [2]]
    assert_allclose(R @ model.fit_constrained((kind(R), kind(np.array(q)))).params, [1, 2])
    assert_allclose(model.fit().f_test(kind(R)).fvalue, model.fit().f_test(R).fvalue)


@pytest.mark.parametrize(
    "text", ["x >= 0", "x>t", "0 < x < 1", "t = 1, x<=2", "x \u2265 0", "x != 0"]
)
def test_an_inequality_is_named(text):
    model = glm_singular("y ~ x + t", DATA)
    for call in (model.fit_constrained, model.fit().t_test):
        with pytest.raises(ValueError, match="is an inequality"):
            call(text)


def test_a_sign_within_a_name_is_no_inequality():
    model = glm_singular("y ~ I(1.0 * (x > 0))", DATA)
    assert model.fit_constrained(f"{model.exog_names[1]} = 2").params.iloc[1] == pytest.approx(2)
    with pytest.raises(ValueError, match="not a coefficient"):
        model.fit_constrained("I(x > 1) = 2")


@pytest.mark.parametrize("name", ["CR-2", "cr1", "CRV3", "cluster-hc2"])
def test_a_clustered_type_is_not_sent_to_hc(name):
    with pytest.raises(ValueError, match="For clusters") as caught:
        glm_singular("y ~ x", DATA).fit(cov_type=name)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [
        ("cluster", {"groups": "g", "use_correction": "pyfixest"}),
        ("cluster", {"groups": "g", "df_correction": "False"}),
        ("cluster-jk", {"groups": "g", "use_correction": "fixest"}),
        ("HAC", {"maxlags": 1, "use_correction": "False"}),
    ],
)
def test_a_text_does_not_count_as_true(cov_type, keywords):
    with pytest.raises(ValueError, match=r"_correction'\] is '\w+'. Use True"):
        glm_singular("y ~ x", DATA).fit(cov_type=cov_type, cov_kwds=keywords)


@pytest.mark.parametrize(
    "unit", ["{:.3f} kg", "{:.0f}mmHg", "{:.1f} sq ft", "{:.3e} m", "{:.2f}ha"]
)
def test_numbers_with_units_are_named_in_a_perfect_fit(unit):
    data = DATA.assign(w=[unit.format(value) for value in 100 + 1.7 * ROW])
    for V, call in [(Grouped("g"), "fit"), (BlockDiagonal(np.eye(5)), "iterative_fit")]:
        with pytest.warns(ValueWarning, match="'w' holds numbers with units"):
            model = glm_singular("y ~ w", data, V=V)
        with pytest.raises(ValueError, match="'w' holds numbers with units"):
            getattr(model, call)()


def test_any_factor_that_uses_up_the_rows_is_named():
    with pytest.raises(ValueError, match=r"too few .* 'C\(k\)' has 58 levels"):
        glm_singular("y ~ C(k)", DATA.assign(k=ROW % 58), V=ARMA(2)).fit()


@pytest.fixture
def four_gigabytes(monkeypatch):
    monkeypatch.setattr(sm_singular.options, "max_memory", 4e9)


@pytest.mark.parametrize(("shape", "helps"), [((200_000, 90_000), False), ((10**6, 1000), True)])
def test_chunks_are_offered_only_where_they_help(shape, helps, four_gigabytes):
    with pytest.raises(MatrixTooLargeError) as caught:
        SingularGLS(np.ones(shape[0]), sparse.eye(*shape, format="csr"))
    assert ("fit_chunks" in str(caught.value)) == helps


@pytest.mark.parametrize(
    ("groups", "size", "V", "count"),
    [
        (9_000, 4, Variances("g") * ARMA(1, groups="t"), "8,999"),
        (9_000, 4, Variances("g", power_of="g"), "9,000"),
        (150, 130, Unstructured("t", "g"), "8,514"),
        (30, 130, Grouped("g", "C(t)"), "8,515"),
    ],
)
def test_too_many_parameters(groups, size, V, count, four_gigabytes):
    g, t = np.divmod(np.arange(groups * size), size)
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=len(g)), "g": g, "t": t})
    with pytest.raises(MatrixTooLargeError, match=f"V has {count} parameters"):
        glm_singular("y ~ 1", data, V=V).fit(maxiter=1)


def crossed(movers):
    """Pupils and teachers in 40 schools, of which this share of the rows is in any other."""
    rng, n = np.random.default_rng(0), 24_000
    pupil = rng.integers(4000, size=n)
    near, far = pupil // 100 * 75 + rng.integers(75, size=n), rng.integers(3000, size=n)
    teacher = np.where(rng.random(n) < movers, far, near)
    data = pd.DataFrame({"y": rng.normal(size=n), "pupil": pupil, "teacher": teacher})
    V = Components(Grouped("pupil"), Grouped("teacher"), variances=[1, 1], residual=1)
    return glm_singular("y ~ 1", data, V=V)


def test_too_many_crossed_levels_are_refused_without_a_search_for_an_order(monkeypatch):
    monkeypatch.setattr(sm_singular.options, "max_memory", 6e7)
    assert crossed(0.02).fit().nobs == 24_000
    monkeypatch.delattr(cholesky, "spilu")
    with pytest.raises(MatrixTooLargeError, match="fewer crossed levels"):
        crossed(1.0)


@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("wrap", [lambda V: V, sm_singular.Precision, Components])
def test_indices_of_64_bits(kind, wrap):
    path = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (20, 20))
    V = (sparse.kronsum(path, path) + sparse.eye(400)).tocoo()
    wide = kind(sparse.coo_array((V.data, (V.row.astype(np.int64), V.col.astype(np.int64)))))
    y = np.sin(np.arange(400) ** 2) + np.cos(np.arange(400) * np.pi)
    found, expected = (SingularGLS(y, np.ones(400), wrap(a)).fit() for a in (wide, V.toarray()))
    assert_allclose(found.llf, expected.llf)


def test_a_continuous_time_as_the_levels_of_unstructured(four_gigabytes):
    t = np.arange(20_000)
    with pytest.raises(MatrixTooLargeError, match="20,000 levels"):
        glm_singular("y ~ 1", {"y": np.sin(t), "t": t, "g": t // 4}, V=Unstructured("t", "g"))

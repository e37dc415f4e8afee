"""Each rule on rounding in X, with an input that would come out wrong without it."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

from sm_singular import BlockDiagonal, SingularGLS

PHRASES = (
    "single precision",
    "last digits",
    "so weak",
    "reject",
    "to zero",
    "whole numbers",
    "nothing but rounding",
    "inconsistent",
)


def fitted(y, X, V=None, **settings):
    """Return the fit, and the phrase by which each of its warnings is known."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        res = SingularGLS(y, X, V, **settings).fit()
    return res, [next(each for each in PHRASES if each in str(w.message)) for w in seen]


class Panel:
    """Demeaned `X` and errors `e` in groups of one size, with ``y = 2 * sum(X) + e``."""

    def __init__(self, seed=0, groups=4, size=6, p=1):
        values = np.random.default_rng(seed).standard_normal((groups, size, p + 1))
        values = (values - values.mean(axis=1, keepdims=True)).reshape(-1, p + 1)
        self.X, self.e = values[:, :p], values[:, p]
        self.y = 2 * self.X.sum(axis=1) + self.e
        self.V = BlockDiagonal(np.eye(size) - 1 / size)
        self.dummies = np.repeat(np.eye(groups), size, axis=0)

    def assert_within(self, res, rtol):
        """Hold a fit against the regression on the dummies, which knows no exact relation."""
        p = self.X.shape[1]
        peer = sm.OLS(self.y, np.hstack([self.X, self.dummies])).fit()
        assert res.df_resid == peer.df_resid
        assert_allclose([res.params[:p], res.bse[:p]], [peer.params[:p], peer.bse[:p]], rtol=rtol)


def assert_known(res, said, value=2.0, warnings=()):
    assert said == list(warnings)
    assert res.bse[-1] == 0
    assert_allclose(res.params[-1], value, rtol=1e-6)


def twins(x):
    """Return y, X and V where the first two rows have one error, and the slope is 2."""
    V = np.eye(len(x))
    V[:2, :2] = 1
    e = np.random.default_rng(1).standard_normal(len(x))
    e[1] = e[0]
    return 2 * (x - x[0].round()) + e, sm.add_constant(x), V


# Relations that are left out.


def test_a_faint_relation_goes_in_silence():
    panel = Panel()
    res, said = fitted(panel.y, panel.X.astype(np.float32), panel.V)
    panel.assert_within(res, 1e-6)
    assert said == []


def test_one_that_is_faint_only_for_its_long_block_gets_a_warning():
    panel = Panel(groups=1, size=400)
    res, said = fitted(panel.y, panel.X + 7.5e-7, panel.V)
    panel.assert_within(res, 1e-6)
    assert said == ["so weak"]


def test_faint_columns_leave_the_relation_that_stays():
    panel = Panel(groups=1, size=12, p=2)
    res, said = fitted(panel.y, np.column_stack([panel.X, np.ones(12)]).astype(np.float32), panel.V)
    assert (said, res.bse[-1]) == ([], 0)


def test_so_does_the_residue_of_printing():
    panel = Panel(p=2)
    res, _ = fitted(panel.y, np.column_stack([panel.X.round(3), np.ones(24)]), panel.V)
    panel.assert_within(res, 1e-2)
    assert res.bse[-1] == 0


def test_the_last_printed_digit_explains_a_relation():
    panel = Panel(1, groups=2, size=12)
    res, said = fitted(panel.y, panel.X.round(1), panel.V)
    panel.assert_within(res, 0.05)
    assert said == ["last digits"]


def test_so_does_float32_in_columns_that_nearly_agree():
    panel = Panel(p=2)
    panel.X[:, 1] = panel.X[:, 0] + 1e-3 * panel.X[:, 1]
    res, said = fitted(panel.y, panel.X.astype(np.float32), panel.V)
    panel.assert_within(res, 1e-3)
    assert said == ["last digits"]


def test_a_relation_too_weak_for_chance():
    panel = Panel()
    res, said = fitted(panel.y, np.pi * (panel.X / np.pi).round(3), panel.V)
    panel.assert_within(res, 0.01)
    assert said == ["so weak"]


def test_a_relation_of_the_size_of_rounding_that_was_seen():
    panel = Panel(6, groups=2, p=2)
    X = np.column_stack([panel.X[:, 0].round(1), np.pi * (panel.X[:, 1] / np.pi).round(2)])
    res, said = fitted(panel.y, X, panel.V)
    panel.assert_within(res, 0.1)
    assert said == ["last digits", "so weak"]


@pytest.mark.parametrize(("size", "slope"), [(0.03, 0.8), (0.15, 2.0)])
def test_the_noisy_rows_reject_a_small_relation_more_readily(size, slope):
    panel = Panel(groups=1, size=16)
    panel.y = panel.y + (slope - 2) * panel.X[:, 0]
    res, said = fitted(panel.y, panel.X + size / 4, panel.V)
    panel.assert_within(res, 1e-9)
    assert said == ["reject"]


def test_what_the_error_in_V_explains_is_no_relation():
    panel = Panel(2, groups=1, size=7, p=2)
    V = (np.eye(7) - 1 / 7).round(6)
    X = V @ panel.X + [0, 0.01]
    res, said = fitted(X @ [2, 2] + V @ panel.e, X, V, tol=1e-4)
    assert_known(res, said)


# Relations that stay.


def test_whole_numbers_are_exact_however_weak():
    seconds = 1.7e9 + np.array([0, 1, 9e6, -8e6, 3e6, 5e6, -2e6, 7e6])
    assert_known(*fitted(*twins(seconds)))


def test_their_weak_relation_casts_no_doubt_on_another():
    panel = Panel(groups=8, size=3)
    counts = np.tile([-21.0, 11, 11], 8)
    x = panel.X[:, 0] + np.repeat([0.06, -0.06] * 4, 3)
    res, said = fitted(counts + 2 * x + panel.e, np.column_stack([counts, x]), panel.V)
    assert_known(res, said, warnings=["whole numbers"])


def test_a_plain_relation_stays_though_the_digits_would_explain_it():
    x = np.tile([0.1, 0.1, -0.1, 0.0, 0.1, -0.1, 0.2, 0.0, -0.1, 0.1], 2)
    panel = Panel(groups=2, size=10)
    X = np.column_stack([panel.X.astype(np.float32), x])
    assert_known(*fitted(panel.y + 2 * x, X, panel.V))


def test_a_small_relation_that_chance_explains_stays():
    x = np.random.default_rng(0).standard_normal(10)
    x[1] = x[0] + 0.03
    assert_known(*fitted(*twins(x)))


def test_small_entries_that_do_not_cancel_are_no_rounding():
    x = np.random.default_rng(0).standard_normal(10)
    x[:2] = 0.0, 1e-4 / 3
    y, _, V = twins(x)
    assert_known(*fitted(y, np.column_stack([np.arange(10) < 2, x]), V))


def test_a_relation_in_one_block_of_many_is_measured_in_that_block():
    panel = Panel(groups=1000, size=4)
    panel.X[:4] += 0.5
    assert_known(*fitted(2 * panel.X[:, 0] + panel.e, panel.X, panel.V))


@pytest.mark.parametrize(("unit", "deviation"), [(1.0, 1e-8), (1e8, 1e8)])
def test_no_relation_is_hidden_by_precise_rows_or_by_rows_in_large_units(unit, deviation):
    y, X, V = twins(np.random.default_rng(0).standard_normal(10))
    y[5:] = 2 * X[5:, 1] * unit
    X[5:] *= unit
    V[5:, 5:] *= deviation**2
    X = X[:, 1:]
    assert_known(*fitted(y, X, V))


@pytest.mark.filterwarnings("ignore::sm_singular.RankWarning")
def test_no_term_is_dropped_that_a_precise_row_needs():
    """Under a smooth kernel the null space is so unsure that even the constant is in doubt."""
    rng = np.random.default_rng(5)
    t = np.linspace(0, 1, rng.integers(12, 18))
    V = np.exp(-(((t[:, None] - t) / rng.uniform(0.3, 0.5)) ** 2))
    values, vectors = np.linalg.eigh(V)
    y = vectors @ (np.sqrt(values * (values > 1e-13)) * rng.standard_normal(len(t)))
    X = np.column_stack([np.ones(len(t)), rng.standard_normal((len(t), 2))])
    assert SingularGLS(y, X, V, on_inconsistent="project").fit().scale < 10


# Relations that stay with a warning, and their likes that get none.


def test_a_small_relation_that_sets_a_coefficient_to_zero():
    panel = Panel(1, groups=1, size=16)
    res, said = fitted(panel.e, panel.X + 0.005, panel.V)
    assert (said, res.bse) == (["to zero"], 0)
    assert_allclose(res.params, 0, atol=1e-12)


@pytest.mark.parametrize(("groups", "expected"), [(8, ["whole numbers"]), (1, [])])
def test_rounding_to_units_is_suspected_if_it_shows_in_several_rows(groups, expected):
    x, panel = np.tile([-2467.0, 1234, 1234], groups), Panel(groups=groups, size=3)
    assert_known(*fitted(2 * x + panel.e, x, panel.V), warnings=expected)


def test_codes_of_one_digit_were_not_rounded():
    x, panel = np.tile([9, -9] * 9 + [1, 0], 8), Panel(groups=8, size=20)
    assert_known(*fitted(2 * x + panel.e, x, panel.V))


# Columns.


def test_a_difference_of_equal_numbers_is_reported():
    panel = Panel(groups=3, size=7)
    level = np.repeat([0.1, 0.7, 1.3], 7)
    residue = level - np.repeat(level.reshape(3, 7).cumsum(axis=1)[:, -1] / 7, 7)
    assert fitted(panel.y, np.column_stack([panel.X, residue]))[1] == ["nothing but rounding"]


def test_so_is_what_a_projector_leaves_of_a_constant():
    panel = Panel(groups=1, size=7)
    residue = 1e-16 * np.random.default_rng(1).uniform(0, 1, 7)
    said = fitted(panel.y, np.column_stack([panel.X, residue]), panel.V)[1]
    assert said == ["nothing but rounding"]


def test_whole_numbers_in_tiny_units_are_not():
    res, said = fitted([1, 3, 2, 5], 2.0**-60 * np.arange(4))
    assert said == []
    assert_allclose(res.params * 2.0**-60, 22 / 14)


def test_float32_shares_are_plainly_collinear_and_a_flattened_square_is_not():
    rng = np.random.default_rng(0)
    y, shares = rng.standard_normal(50), rng.dirichlet([5, 5, 5], 50).astype(np.float32)
    res, said = fitted(y, sm.add_constant(shares))
    assert (res.rank_exog, said) == (3, [])
    latitudes = rng.uniform(45, 45.02, 50).astype(np.float32)
    res, said = fitted(y, np.vander(latitudes, 3))
    assert (res.rank_exog, said) == (2, ["single precision"])


# A row of variance zero, beside demeaned ones.


def with_lone_row(panel, x, y):
    V = linalg.block_diag(np.eye(24) - panel.dummies @ panel.dummies.T / 6, 0.0)
    return np.append(panel.y, y), np.vstack([panel.X, x]), V


def test_a_group_of_one_row_holds_only_rounding():
    panel = Panel()
    panel.assert_within(fitted(*with_lone_row(panel, 2e-16, -1e-16))[0], 1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e-40])
def test_a_row_far_above_or_below_rounding_is_a_constraint(unit):
    assert_known(*fitted(*with_lone_row(Panel(), unit, 2 * unit)))


def test_so_is_a_tiny_row_in_a_column_that_was_not_demeaned():
    panel = Panel()
    panel.X += 1.0
    panel.y += 3.0
    y, X, V = with_lone_row(panel, 1e-9, 2e-9)
    assert_known(*fitted(y, np.column_stack([np.append(np.ones(24), 0), X]), V))


def test_y_may_miss_a_relation_by_the_bits_that_demeaning_took():
    panel = Panel()
    raw = panel.y.reshape(4, 6) + 1e9
    res, said = fitted((raw - raw.mean(axis=1, keepdims=True)).ravel(), panel.X, panel.V)
    panel.assert_within(res, 1e-6)
    assert said == []

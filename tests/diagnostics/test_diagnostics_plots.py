"""What the plots draw, and statsmodels' own plots on these results."""

import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sm_singular

plt = pytest.importorskip("matplotlib.pyplot")

N = 20
LABELS = [f"$r{i}_$" for i in range(N)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((N, 2)), LABELS, ["y", "x"])
    frame.loc[LABELS[7], "y"] += 6
    return frame.assign(own=1.0 * (np.arange(N) == 3), g=list("abcd") * (N // 4))


@pytest.fixture(scope="module")
def flagged(data):
    """Row 0 is exact, row 3 has its own column, and rows 1 and 2 have weight zero."""
    return sm_singular.glm_singular("y ~ x + own", data, V=[0, np.inf, np.inf] + [1] * 17).fit()


def points(ax):
    return {found.get_label(): found.get_offsets().data for found in ax.collections}


def names(ax):
    return {text.get_text().replace("\\", "") for text in ax.texts}


def test_statsmodels_draws_as_for_ols_when_nothing_is_flagged(data, flagged):
    flagged.get_influence()
    fits = [model("y ~ x", data).fit() for model in (smf.glm_singular, smf.ols)]
    ours, theirs = (sm.graphics.influence_plot(res).axes[0].collections[0] for res in fits)
    assert_allclose(ours.get_offsets().data, theirs.get_offsets().data)
    assert_allclose(ours.get_sizes(), theirs.get_sizes())
    ours, theirs = (sm.graphics.plot_leverage_resid2(res).axes[0].lines[0] for res in fits)
    assert_allclose(ours.get_xydata(), theirs.get_xydata())


def test_statsmodels_plots_show_every_row_when_some_are_flagged(flagged):
    figure = sm.graphics.influence_plot(flagged)
    figure.canvas.draw()
    drawn = points(figure.axes[0])
    assert sum(map(len, drawn.values())) == N
    assert (len(drawn["infinite influence"]), len(drawn["no residual"])) == (1, 3)
    assert np.isfinite(figure.axes[0].collections[0].get_sizes()).all()
    assert {LABELS[i] for i in (0, 3, 7)} <= names(figure.axes[0])
    ax = sm.graphics.plot_leverage_resid2(flagged).axes[0]
    assert len(ax.lines[0].get_xdata()) + len(points(ax)["no residual"]) == N


def test_cooks_distance_by_row_and_by_group(flagged):
    figure, (left, right) = plt.subplots(1, 2)
    assert flagged.get_influence().plot_cooks_distance(ax=left) is figure
    assert (points(left)["infinite"][0, 0], points(left)["undefined"][0, 0]) == (0, 3)
    groups = flagged.get_influence("g")
    groups.plot_cooks_distance(deleted=True, ax=right)
    figure.canvas.draw()
    assert_allclose(right.collections[0].get_offsets().data[:, 1], groups.cooks_distance_deleted)
    assert [t.get_text() for t in right.get_xticklabels() if t.get_text()] == list("abcd")
    assert groups.plot_index("dfbeta", idx=1).axes[0].get_ylabel() == "DFBETAS for x"
    with pytest.raises(ValueError, match="no measure of each unit"):
        groups.plot_index("resid")


@pytest.mark.parametrize("index", [LABELS, pd.date_range("2020", periods=N), range(1990, 2010)])
def test_recursive_plots(data, index):
    found = smf.glm_singular("y ~ x + own", data.set_axis(index)).fit().get_recursive()
    figure, (first, second, third) = plt.subplots(3)
    assert found.plot_cusum(ax=first) is found.plot_cusum_squares(0.1, second) is figure
    assert found.plot_params(["x", "own"], third) is figure
    figure.canvas.draw()
    assert_allclose(first.lines[0].get_ydata(), found.cusum)
    assert_allclose(second.lines[1].get_ydata(), found.cusum_squares_bounds(0.1)[1])
    assert_allclose(third.lines[2].get_ydata(), found.params.own.where(found.estimable.own))
    assert [ax.get_title("left") for ax in found.plot_params().axes] == list(found.params)


def test_the_extra_is_named(flagged, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"sm_singular\[plot\]"):
        flagged.get_recursive().plot_cusum()

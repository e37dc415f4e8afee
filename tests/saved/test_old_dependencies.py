"""Results that release 0.2 saved under pandas 2.0.3 and NumPy 1.24.4 load under later ones.

The file was written by running this one as a script there. Never write it again.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal

from sm_singular import ARMA, Grouped, SingularGLSResults, Variances, fit_chunks, glm_singular

FILE = Path(__file__).parent / "pandas-2.0.pickle"
FREQUENCIES = ["Y", "fiscal", "Q", "M", "W", "D", "h", "3h", "min", "15min", "s", "ms", "us", "ns"]
ROW = np.arange(20)


def data(freq):
    step = pd.offsets.YearEnd(month=6) if freq == "fiscal" else freq
    times = pd.period_range("2001-01-01", periods=20, freq=step)
    columns = {"x": np.cos(ROW**2), "y": np.sin(ROW**3) + np.cos(ROW % 4), "t": times}
    return pd.DataFrame({**columns, "season": times[ROW % 4]}).set_axis(times)


def fit(freq, formula="y ~ x + C(season)", **options):
    return glm_singular(formula, data(freq)[:16], **options).fit()


CASES = {freq: (freq, lambda f=freq: fit(f, V=ARMA(ar=[0.5], time="t"))) for freq in FREQUENCIES}
CASES |= {
    "absorbed": ("Y", lambda: fit("Y", "y ~ x", absorb="season")),
    "grouped": ("h", lambda: fit("h", "y ~ x", V=Grouped("season", cov=1.0))),
    "levels": ("Y", lambda: fit("Y", "y ~ x", V=Variances("season", variances=[1, 2, 3, 4]))),
    "clusters": ("Y", lambda: fit("Y", "y ~ x").get_robustcov_results("cluster", groups="season")),
    "updated": ("min", lambda: fit("min").drop_obs(positions=[3])),
    "chunks": ("Y", lambda: fit_chunks("y ~ x", [data("Y")[:9], data("Y")[9:16]], absorb="season")),
}


def misspelt(word):
    return fit("M", "y ~ x").get_robustcov_results("cluster", groups="season", use_correction=word)


@pytest.fixture(scope="module")
def saved():
    return SingularGLSResults.load(FILE)


@pytest.mark.parametrize("case", CASES)
def test_periods_load_and_go_on(saved, case, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "patsy")
    freq, make = CASES[case]
    loaded, fresh, new = saved[case], make(), data(freq)[16:]
    for ours, theirs in ((loaded, fresh), (loaded.add_obs(new), fresh.add_obs(new))):
        assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)
        assert ours.df_resid == theirs.df_resid
        if case != "chunks":
            assert_index_equal(ours.resid.index, theirs.resid.index)
    assert_allclose(loaded.predict(new), fresh.predict(new), rtol=1e-6)


def test_a_correction_that_is_now_refused_loads_as_it_was_fitted(saved):
    assert_allclose(
        saved["misspelt"].drop_obs(positions=0).bse, misspelt(True).drop_obs(positions=0).bse
    )


if __name__ == "__main__":
    cases = {case: make() for case, (_, make) in CASES.items()} | {"misspelt": misspelt("yes")}
    with FILE.open("xb") as file:
        pickle.dump(cases, file, protocol=5)

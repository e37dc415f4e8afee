"""The forms in which clusters are given, and the message for too many ways of clustering."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_singular import glm_singular

N = 24
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), columns=["y", "x"]).assign(
    a=np.arange(N) % 4, b=np.arange(N) // 4, c=np.arange(N) % 5
)
FORMS = {
    "names": list,
    "tuple": tuple,
    "series": lambda names: [DATA[name] for name in names],
    "lists": lambda names: [DATA[name].tolist() for name in names],
    "mixed": lambda names: [*names[:-1], DATA[names[-1]].to_numpy()],
    "frame": lambda names: DATA[names],
    "array": lambda names: DATA[names].to_numpy(),
    "rows": lambda names: DATA[names].to_numpy().tolist(),
}


def fit(groups):
    return glm_singular("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize("form", FORMS)
def test_two_ways_are_fitted_and_three_are_counted(form):
    assert_allclose(fit(FORMS[form](["a", "b"])).bse, fit(DATA[["a", "b"]]).bse)
    with pytest.raises(ValueError, match=r"has 3 columns\. cov_type='cluster' takes one or two"):
        fit(FORMS[form](["a", "b", "c"]))


def test_labels_that_are_also_names_of_columns_stay_labels():
    assert_allclose(fit(list("abcx") * (N // 4)).bse, fit("a").bse)
    with pytest.raises(ValueError, match="is for 3 rows"):
        fit(["north", "south", "east"])


@pytest.mark.parametrize(("groups", "count"), [(["a", "b", "c"], "3 columns"), ("a", "1 column")])
def test_new_rows_need_the_same_ways(groups, count):
    with pytest.raises(ValueError, match=f"has {count} for the new rows, and 2 for the old"):
        fit(["a", "b"]).add_obs(DATA[:6], ignore_index=True, cov_kwds={"groups": groups})

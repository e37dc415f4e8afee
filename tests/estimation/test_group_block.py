"""`V_block`."""

import numpy as np
import pandas as pd
import pytest
from estimation_cases import FORMS, WRITTEN, fit, gappy, panel
from numpy.testing import assert_allclose

from sm_singular import (
    ARMA,
    BlockDiagonal,
    Exchangeable,
    RowsUnavailableError,
    SingularGLS,
    SingularSUR,
    Variances,
)

DATA = gappy()


@pytest.mark.parametrize(
    ("name", "label"),
    [("ar1", "u"), ("unstructured", "t"), ("band", "t"), ("stratified", None), ("slopes", None)],
)
def test_the_block_is_that_of_the_estimate(name, label):
    V, written, has_scale = WRITTEN[name]
    res = fit(DATA, V)
    for group in (3, 6):
        rows = DATA[DATA.g == group]
        rows = rows.sort_values(label) if label else rows
        expected = written(rows, *res.V_params, *[res.scale] * has_scale)
        block, deviations = res.V_block(group), np.sqrt(expected.diagonal())
        assert_allclose(block, expected, atol=1e-12)
        assert (
            list(block.index) == list(block.columns) == list(rows[label] if label else rows.index)
        )
        assert_allclose(res.V_block(group, corr=True), expected / np.outer(deviations, deviations))


def test_under_ml_the_block_has_the_variances_that_are_reported():
    res = fit(DATA, WRITTEN["unstructured"][0], reml=False)
    assert_allclose(np.diag(res.V_block()), res.V_params[:4])


def test_the_default_is_a_complete_group_in_the_users_labels():
    names = ["before", "during", "after", "end"]
    data = DATA.assign(t=pd.Categorical.from_codes(DATA.t, names, ordered=True))
    data = data.drop(data.index[data.g == data.g.iloc[0]][1:])
    for V in (FORMS["unstructured"], FORMS["ar1"], Variances("t") * Exchangeable("g", 0.5)):
        labels = fit(data, V).V_block().index
        assert (list(labels), labels.name) == (names, "t")


def test_other_groups():
    data, block = panel(6, 2), np.array([[1.0, 0.5], [0.5, 2.0]])
    res = fit(data, BlockDiagonal(block, "g"))
    assert_allclose(res.V_block(4), res.scale * block)
    res = fit(data, ARMA(ar=[0.5], groups=["arm", "t"]))
    assert_allclose(res.V_block((1, 0), corr=True).iloc[0], [1, 0.5, 0.25])
    res = SingularGLS(data.y.to_numpy(), np.ones(12), V=Exchangeable(data.g.to_numpy(), 0.2)).fit()
    assert list(res.V_block(2).index) == [4, 5]


def test_a_system_has_its_equations():
    res = SingularSUR.from_formula({"b": "y ~ x", "a": "z ~ w"}, DATA).fit()
    pd.testing.assert_frame_equal(res.V_block(), res.block * res.scale)


def test_rows_with_their_own_V():
    data = panel(6, 2)
    res = fit(data[:10], ARMA(ar=[0.5], time="t", groups="g")).add_obs(data[10:11], V=3.0)
    assert res.V_block(5).to_dict() == {10: {10: 3 * res.scale}}


def test_refusals():
    for V in (None, "w", Variances("t"), ARMA(ar=[0.5])):
        with pytest.raises(ValueError, match="needs a V whose groups"):
            fit(DATA, V).V_block()
    res = fit(DATA, Exchangeable("g", 0.5))
    for group in (99, "a", (3, 3)):
        with pytest.raises(KeyError, match="No row is in the group"):
            res.V_block(group)
    res.remove_data()
    with pytest.raises(RowsUnavailableError):
        res.V_block()

"""A shared block whose groups straddle chunks."""

import numpy as np
import pandas as pd
import pytest
from chunk_cases import SHARES, assert_same_fit, cut, in_chunks, in_memory, panel, through_csv
from crossings import pairwise

from sm_singular import BlockDiagonal, InvalidCovarianceError, RankWarning
from sm_singular.chunked import block_groups as groups

FORMULA = "y ~ C(eq, Sum) * x"
BY_UNIT = BlockDiagonal(SHARES, "unit")


@pytest.mark.parametrize(
    ("size", "block"),
    [(2, SHARES), (50, SHARES), (7, SHARES + np.eye(3)), (7, np.diag([1.0, 2.0, np.inf]))],
)
def test_groups_in_any_order(size, block):
    data, V = panel(), BlockDiagonal(block, "unit")
    # Each unit keeps its rows in order, among those of the others.
    keys = np.sort(np.random.default_rng(0).random((30, 3)), axis=1).ravel()
    data = data.iloc[np.argsort(keys)]
    assert_same_fit(in_chunks(FORMULA, iter(cut(data, size)), V=V), in_memory(FORMULA, data, V=V))


@pytest.mark.parametrize(
    ("V", "size"),
    [
        (BY_UNIT, 1),
        (BY_UNIT, 9),
        (BlockDiagonal(SHARES), 2),
        (BlockDiagonal(SHARES), 9),
        (BlockDiagonal(SHARES, "name"), 4),
    ],
)
def test_adjacent_groups(V, size):
    data = panel(14)
    data["name"] = pd.Categorical("unit " + data.unit.astype(str))
    chunks = [*cut(data[:10], size), data[:0], *cut(data[10:], size)]
    assert_same_fit(in_chunks(FORMULA, chunks, V=V), in_memory(FORMULA, data, V=V))


def test_one_equation_to_a_chunk():
    data = panel()
    chunks = [rows for _, rows in data.groupby("eq", sort=False)]
    assert_same_fit(in_chunks(FORMULA, chunks, V=BY_UNIT), in_memory(FORMULA, data, V=BY_UNIT))


def test_labels_of_groups_change_type():
    data = panel().astype({"unit": object})
    data.loc[data.unit == 8, "unit"] = "eight"
    whole, chunks = through_csv(data, 10)
    assert_same_fit(in_chunks(FORMULA, chunks(), V=BY_UNIT), in_memory(FORMULA, whole, V=BY_UNIT))


@pytest.mark.parametrize(
    ("size", "again", "where"), pairwise([4, 9, 200], [None, [16], [15, 16, 17]], [18, 90])
)
def test_a_group_of_the_wrong_size_is_named(size, again, where):
    data = panel()
    data = pd.concat([data[:where], data.loc[again], data[where:]]) if again else data.drop(16)
    with pytest.raises(InvalidCovarianceError, match="wrong size for group 5: the group has"):
        in_chunks(FORMULA, cut(data, size), V=BY_UNIT)


def test_what_is_noticed_when_groups_are_forgotten(monkeypatch):
    monkeypatch.setattr(groups, "REMEMBERED", 2)
    data = panel()
    assert (
        len(
            in_chunks(FORMULA, cut(data, 9), V=BY_UNIT)._sample.streamed["closed"]["values"]["data"]
        )
        == 4
    )
    for extra in data[:3], data[87:], data[45:46]:
        with pytest.raises(InvalidCovarianceError, match=f"group {extra.unit.iloc[0]}:"):
            in_chunks(FORMULA, [*cut(data, 9), extra], V=BY_UNIT)


def test_other_faults_of_the_groups():
    data = panel()
    with pytest.raises(InvalidCovarianceError, match="order 3, and the data have 89 rows"):
        in_chunks(FORMULA, cut(data[:-1], 10), V=BlockDiagonal(SHARES))
    with pytest.raises(InvalidCovarianceError, match=r"chunk 1 .*groups has NaN at row 12"):
        in_chunks(FORMULA, cut(data.assign(unit=data.unit.drop(12)), 10), V=BY_UNIT)
    for V in BlockDiagonal(SHARES, data.unit), BlockDiagonal([SHARES] * 30, "unit"):
        with pytest.raises(InvalidCovarianceError, match="one shared block"):
            in_chunks(FORMULA, cut(data, 10), V=V)


def test_a_doubtful_rank_is_reported_once():
    data, V = panel(gaps=False), BlockDiagonal((SHARES / 7).round(7), "unit")
    with pytest.warns(RankWarning) as caught:
        got = in_chunks(FORMULA, cut(data, 10), V=V)
    assert len(caught) == 1
    assert "rows 0 (chunk 0), 1 (chunk 0), 2 (chunk 0)" in str(caught[0].message)
    assert caught[0].filename.endswith("chunk_cases.py")
    with pytest.warns(RankWarning):
        assert_same_fit(got, in_memory(FORMULA, data, V=V))


def test_a_missing_row_that_waits_may_hold_infinity():
    data = panel(14)
    data.loc[data.index[0], ["y", "x"]] = np.nan, np.inf
    options = {"V": BY_UNIT, "missing": "drop"}
    found = in_chunks(FORMULA, cut(data, 2), **options)
    assert_same_fit(found, in_memory(FORMULA, data, **options))

"""A term that depends on other rows is right or refused, and any other keeps working."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import SingularGLS, fit_chunks
from sm_singular.formulas import Design


def running_low(values):
    return np.minimum.accumulate(np.asarray(values))


def half_the_least(values):
    values = np.asarray(values)
    return np.where(values == 0, values[values > 0].min(initial=99) / 2, values)


def near_the_median(values):
    return values.clip(values.median() - 100, values.median() + 100)


def checked_log(values):
    if values.min() <= 0:
        raise ValueError("not positive")
    return np.log(values)


def by_label(values):
    out = pd.Series(0.0, values.index)
    out.loc[values[values > 3].index] = 1.0
    return out * values


def root(values):
    found = np.ones(len(values))
    while np.abs(found**2 - values).max() > 1e-6:
        found = (found + values / found) / 2
    return found


SCOPE = {
    "root": root,
    "in_two_parts": lambda v: pd.concat([2 * v[v > 4], v[v <= 4]]).reindex(v.index),
    "np": np,
    "pd": pd,
    "table": {"a": 1.0, "b": 5.0, "c": 2.0},
    "looped": lambda values: [min(v, 5.0) for v in values],
    **{
        function.__name__: function
        for function in (running_low, half_the_least, near_the_median, checked_log, by_label)
    },
}


def frame(n=24):
    """Whatever is odd about a column is in the last row."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=n), "x": rng.uniform(1, 9, n), "t": np.arange(n)})
    data["g"], last = np.resize(list("abc"), n), data.t < n - 1
    return data.assign(
        coded=data.x.where(last, -999),
        inner=data.x.where(last, 5),
        zero=data.x.where(last, 0),
        wild=data.x.where(last, 500),
        gap=data.x.where(last),
        word=data.g.where(last),
        rare=data.g.where(last, "z"),
        year=np.where(last, 2000, 1999),
        day=pd.date_range("2020-01-01", periods=n, freq="2D"),
    )


def fit(term, data):
    return SingularGLS.from_formula(f"y ~ {term}", data, eval_env=SCOPE).fit()


def in_chunks(term, data, size):
    chunks = [data[i : i + size] for i in range(0, len(data), size)]
    return fit_chunks(f"y ~ {term}", chunks, eval_env=SCOPE)


DEPENDENT = [
    "x.cummax()",
    "running_low(x)",
    "x.rank()",
    "I((x + 1e7).cummax())",
    "x.shift(2)",
    "I(x.diff().fillna(0))",
    "I(x.rolling(3, min_periods=1).max())",
    "np.where(coded == -999, coded.median(), coded)",
    "np.where(inner == 5, inner.median(), inner)",
    "half_the_least(zero)",
    "near_the_median(wild)",
    "wild.clip(upper=wild.mean() + 3 * wild.std())",
    "gap.ffill()",
    "gap.interpolate()",
    "gap.fillna(gap.groupby(g).transform('median'))",
    "I(word.ffill().map(table))",
    "rare.where(rare.map(rare.value_counts()) > 4, 'other')",
    "I(year - year.min())",
    "I((day - day.min()).dt.days)",
]


@pytest.mark.filterwarnings("ignore:Downcasting object dtype:FutureWarning")
@pytest.mark.parametrize("term", DEPENDENT)
def test_dependent_term_is_refused(term):
    data = frame()
    for size in (12, 23):
        with pytest.raises(ValueError, match="other rows"):
            in_chunks(term, data, size)
    res = pickle.loads(pickle.dumps(fit(term, data[:-1])))
    with pytest.raises(ValueError, match="other rows"):
        res.add_obs(data[-1:])


@pytest.mark.parametrize(
    "term",
    [
        "checked_log(x)",
        "looped(x)",
        "root(x)",
        "in_two_parts(x)",
        "by_label(x)",
        "g.map(table)",
        "C(word.fillna('a').str.upper())",
        "I(gap.fillna(0).apply(np.sqrt))",
        "I(x * x.index)",
        "I(day.dt.is_month_start)",
        "I(np.column_stack([x, t]).max(axis=1))",
        "x.ffill()",
        "x.fillna(x.mean())",
    ],
)
def test_rowwise_term_keeps_working(term):
    data = frame()
    wanted, first = fit(term, data), fit(term, data[:-1])
    assert_allclose(first.add_obs(data[-1:]).params, wanted.params, rtol=1e-6)
    assert_allclose(wanted.predict(data[3:4]), wanted.fittedvalues[3:4], rtol=1e-6)
    if "index" not in term:
        assert_allclose(in_chunks(term, data, 12).params, wanted.params, rtol=1e-6)


@pytest.mark.parametrize("term", ["running_low(x)", "np.where(inner == 5, inner.median(), inner)"])
def test_chunks_of_single_rows(term, engine):
    with pytest.raises(ValueError, match="other rows"):
        in_chunks(term, frame(8), 1)


def test_stateful_transform_that_looks_back(engine):
    with pytest.raises(ValueError, match="other rows"):
        in_chunks("center(x.shift())" if engine == "patsy" else "lag(x)", frame(), 12)


def test_one_coded_row_among_many():
    data = frame(5000).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="other rows"):
        in_chunks("np.where(inner == 5, inner.median(), inner)", data, 2500)


def test_old_gap_that_a_new_row_would_fill():
    data = frame()
    with pytest.raises(ValueError, match="other rows"):
        fit("gap.bfill()", data).add_obs(data[:1].set_axis([99]))


def test_design_of_format_1_is_tested_on_its_rows():
    data = frame()
    state = fit("gap.ffill()", data[:-1]).model._sample.design.to_state()
    del state["layout"]["factors"]["gap.ffill()"]["examples"]
    design = Design.from_state({**state, "version": 1}).retested(data[:-1])
    with pytest.raises(ValueError, match="other rows"):
        design.with_rows(data[-1:])


def test_dask(engine):
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(ValueError, match="other rows"):
        fit("gap.ffill()", dd.from_pandas(frame(), npartitions=3))


@pytest.mark.parametrize("term", ["x.cummax()", "gap.ffill()"])
def test_predict_warns(term, engine):
    data = frame()
    with pytest.warns(ValueWarning, match="other rows"):
        fit(term, data[:-1]).predict(data[-2:])


def test_levels_that_depend_on_other_rows_cannot_be_counted_down():
    with pytest.raises(ValueError, match="other rows"):
        fit("C(x.cummax() > 7)", frame()).drop_obs([0])


def test_adding_a_row_evaluates_no_more_for_more_old_rows():
    seen = []

    def counted(values):
        seen.append(len(values))
        return values**2

    totals = []
    for n in (100, 10_000):
        res = SingularGLS.from_formula("y ~ counted(x)", frame(n)).fit()
        seen.clear()
        res.add_obs({"y": [1.0], "x": [2.0]})
        totals.append(sum(seen))
    assert totals[0] == totals[1]


@pytest.mark.parametrize(
    ("term", "is_sure"),
    [
        ("np.log(x + np.pi)", True),
        ("C(t // 2, Sum)", True),
        ("bs(center(x), df=4)", True),
        ("np.where(g == 'a', x, 0)", True),
        ("pd.cut(x, [0, 5, 9])", True),
        ("C(day.dt.month)", True),
        ("gap.fillna(0)", True),
        ("gap.fillna(0, limit=1)", False),
        ("pd.cut(x, 3)", False),
        ("I(x @ x + x)", False),
        ("I(x + np.arange(24))", False),
        ("np.add.accumulate(x)", False),
        ("np.isin(t, t + 1)", False),
        ("I(x - x[0])", False),
    ],
)
def test_which_code_needs_no_test(term, is_sure, engine):
    (factor,) = fit(term, frame()).model._sample.design._layout.factors.values()
    assert factor.expression.is_elementwise is is_sure

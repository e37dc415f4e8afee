"""One rule finds a label in two spellings, wherever labels are read."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_singular import (
    ARMA,
    BlockDiagonal,
    Components,
    Exchangeable,
    Grouped,
    PartiallyVariantGLS,
    SingularGLS,
    Variances,
    fit_chunks,
    glm_singular,
)

ROW = np.arange(48)


def data(first="North", second="north "):
    site = np.repeat([first, second, "East", "West"], 12)
    return pd.DataFrame({"y": np.sin(ROW**3), "x": np.cos(ROW**2), "site": site, "k": ROW % 2})


def model(d, **options):
    return glm_singular("y ~ x", d, **options)


def chunks(d, formula="y ~ x", **options):
    return fit_chunks(formula, [d[:12], d[12:]], **options)


def clustered(d, groups="site"):
    return model(d).fit(cov_type="cluster", cov_kwds={"groups": groups})


SERIES = ARMA(ar=[0.3], groups="site")
UPDATABLE = {
    "formula": lambda d: glm_singular("y ~ site", d).fit(),
    "groups": lambda d: model(d, V=SERIES).fit(),
    "second of two": lambda d: model(d, V=Exchangeable(["k", "site"], 0.2)).fit(),
    "product": lambda d: model(d, V=Variances("k", variances=[1, 2]) * SERIES).fit(),
    "grouped": lambda d: model(d, V=Grouped("site", cov=1.0)).fit(),
    "crossed": lambda d: model(
        d, V=Components(Grouped("k"), Grouped("site"), variances=[1, 1], residual=1)
    ).fit(),
    "absorb": lambda d: model(d, absorb="site").fit(),
    "interacted": lambda d: model(d, absorb=[["k", "site"]]).fit(),
    "clusters": clustered,
    "two ways": lambda d: clustered(d, ["k", "site"]),
    "steps": lambda d: PartiallyVariantGLS.from_formula(
        "y ~ x", d, varying="1", groups="site"
    ).fit(),
    "groups in chunks": lambda d: chunks(d, V=SERIES),
    "absorb in chunks": lambda d: chunks(d, absorb="site"),
}
WAYS = UPDATABLE | {
    "by": lambda d: model(d, V=Variances("site")),
    "influence": lambda d: model(d).fit().get_influence(groups="site"),
    "serial test": lambda d: model(d).fit().test_serial_correlation(groups="site"),
    "categorical": lambda d: model(d.astype({"site": "category"}), absorb="site"),
    "index": lambda d: model(d.set_index("site"), V=SERIES),
    "values": lambda d: SingularGLS(d.y, d.x, Exchangeable(d.site.tolist(), 0.2)),
    "array": lambda d: SingularGLS(d.y, d.x, absorb=d.site.to_numpy(str)),
    "cluster array": lambda d: clustered(d, d.site.to_numpy(str)),
    "random terms": lambda d: model(d, V=Grouped("k", "0 + site", cov=np.eye(4))),
}
ALIKE = [
    ("North", "north "),
    ("St", "St."),
    ("B\xe4r", "Ba\u0308r"),
    ("a\u200bb", "ab"),
    ("New York", "NewYork"),
    ("Aa", "aA"),
]
DIFFERENT = [
    ("AA", "Aa"),
    ("AaBb", "aabb"),
    ("1 12", "11 2"),
    ("1.5", "15"),
    ("", "."),
    ("a", "a b"),
]


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message) for each in caught]


@pytest.mark.parametrize("way", WAYS)
def test_one_verdict_everywhere(way):
    for pair in ALIKE:
        (text,) = warned(lambda pair=pair: WAYS[way](data(*pair)))[1]
        assert "differ only in case" in text
        assert all(repr(each) in text or ascii(each) in text for each in pair)
    for pair in DIFFERENT:
        WAYS[way](data(*pair))


@pytest.mark.parametrize("way", UPDATABLE)
def test_an_update_warns_of_what_it_adds_and_only_once(way):
    whole = data()
    res = UPDATABLE[way](whole.drop(ROW[12:24]))
    res, (text,) = warned(lambda: res.add_obs(whole[12:24]))
    assert "('North', 'north ')" in text
    res.add_obs(data("South")[:12].set_axis(ROW[:12] + 100))
    if way != "groups in chunks":
        res.add_obs(whole[:24].set_axis(ROW[:24] + 100))


def test_the_column_is_named_and_the_fit_is_that_of_the_codes():
    with pytest.warns(ValueWarning, match="^'site' has levels .* pd.factorize"):
        res = model(data(), absorb="site").fit()
    assert res.ssr == pytest.approx(model(data(), absorb=pd.factorize(data().site)[0]).fit().ssr)


@pytest.mark.parametrize("way", ["grouped", "absorb"])
def test_a_prediction_for_a_misspelt_group(way):
    res = UPDATABLE[way](data(second="South"))
    texts = warned(lambda: res.get_prediction(data()[12:13]))[1]
    assert any("('North', 'north ')" in text for text in texts)


def test_a_spelling_far_back_among_many_rows():
    n = 40_000
    many = pd.DataFrame({"y": np.sin(np.arange(n)), "x": np.cos(np.arange(n))})
    res = model(many.assign(site=[f"S{i // 4}" for i in range(n)]), absorb="site").fit()
    with pytest.warns(ValueWarning, match="'S5000', 's5000'"):
        res.add_obs({"y": [1.0], "x": [2.0], "site": ["s5000"]})


def test_the_parts_of_a_combination_are_not_compared_with_each_other():
    d = data("a", "b").assign(k=["A", "B"] * 24)
    assert model(d, absorb=[["site", "k"]]).fit().df_resid == 48 - 9


def test_a_block_that_a_misspelt_row_leaves_short():
    d = data(second="South")
    d.loc[3, "site"] = "north"
    with pytest.raises(ValueError, match=re.escape("('North', 'north')")):
        model(d, V=BlockDiagonal(np.eye(12), "site"))


def test_the_levels_of_a_formula_in_chunks():
    for pair in DIFFERENT[:3]:
        assert chunks(data(*pair), "y ~ site").df_resid == 44
    with pytest.warns(ValueWarning, match="'New York', 'NewYork'"):
        chunks(data("New York", "NewYork"), "y ~ site")

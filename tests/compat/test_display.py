"""What objects show as text and in a notebook, and in the tables of other packages."""

import copy
import pickle
import pydoc
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import sm_singular as ss

EVIL = "<b>$a & b$</b>"
rng = np.random.default_rng(18)
DATA = pd.DataFrame(rng.standard_normal((40, 3)), columns=["x", "z", "y"])
DATA = DATA.assign(v=rng.uniform(1, 9, 40), g=np.arange(40) // 8, y=DATA.y + DATA.x)


def fit(formula="y ~ x + z", V="v"):
    return smf.glm_singular(formula, DATA, V=V).fit()


def emptied():
    res = fit()
    res.remove_data()
    return res


def varying():
    return ss.PartiallyVariantGLS.from_formula("y ~ 0 + x + z", DATA, "1", "g", V="v").fit()


RESULTS = {
    "formula": fit,
    "arrays": lambda: ss.SingularGLS(DATA.y.to_numpy(), DATA[["x", "z"]].to_numpy()).fit(),
    "robust": lambda: fit().get_robustcov_results("HC1"),
    "constrained": lambda: fit().model.fit_constrained("z = 0.5"),
    "collinear": lambda: fit("y ~ x + z + I(2 * z)"),
    "updated": lambda: fit().drop_obs(3),
    "estimated": lambda: fit(V=ss.ARMA(1)),
    "mixed": lambda: fit(V=ss.Grouped("g")),
    "absorbed": lambda: smf.glm_singular("y ~ x + z", DATA, V="v", absorb="g").fit(),
    "system": lambda: ss.SingularSUR.from_formula({"a": "y ~ x", "b": "z ~ x"}, DATA).fit(),
    "chunks": lambda: ss.fit_chunks("y ~ x + z", [DATA[:25], DATA[25:]], V="v"),
    "saved": lambda: pickle.loads(pickle.dumps(fit())),
    "emptied": emptied,
    "varying": varying,
    "varying, saved": lambda: pickle.loads(pickle.dumps(varying())),
}


def cells(shown):
    """Return the texts in an object's HTML, which must be well formed."""
    root = ElementTree.fromstring(shown._repr_html_())
    assert "mathjax_ignore" in root.get("class")
    assert root.find(".//table") is not None
    return [text.strip() for text in root.itertext() if text.strip()]


@pytest.mark.parametrize("kind", RESULTS)
def test_every_kind_of_results_shows_itself_and_enters_tables(kind):
    res = RESULTS[kind]()
    x = res.model.exog_names.index({"arrays": "x1", "system": "a_x"}.get(kind, "x"))
    slope, error = np.asarray(res.params)[x], np.asarray(res.bse)[x]
    assert f"df_resid={res.df_resid:.0f}" in repr(res) and len(repr(res)) < 140
    assert {f"{slope:.4g}", f"{error:.4g}"} <= set(cells(res))
    assert f"({error:.4f})" in summary_col([res, fit()], stars=True).as_text()

    table = pytest.importorskip("stargazer.stargazer").Stargazer(
        [res, smf.ols("y ~ x", DATA).fit()]
    )
    for text in table.render_html(), table.render_latex():
        assert f"{slope:.3f}" in text and f"({error:.3f})" in text
        assert f"{res.scale**0.5:.3f} (df={res.df_resid:.0f})" in text


def test_stargazer_may_be_imported_after_the_fit():
    pytest.importorskip("stargazer")
    program = (
        "import sm_singular, sys; res = sm_singular.SingularGLS([1, 3], [1, 1], 0.5).fit();"
        "assert 'stargazer' not in sys.modules; sys.modules['linearmodels'] = None;"
        "from stargazer.stargazer import Stargazer;"
        "assert '2.000 (df=1)' in Stargazer([res]).render_html()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_text_of_users_stays_text():
    data = DATA.set_axis([f"{EVIL}{i}" for i in range(40)])
    res = ss.SingularGLS(data.y.rename(EVIL), data[["x", "z"]].rename(columns={"x": EVIL})).fit()
    block = pd.DataFrame(np.eye(2), [EVIL, "b"], [EVIL, "b"])
    for shown in [
        res,
        res.get_influence(),
        res.deletion_diagnostics(positions=0),
        res.ble(1.0),
        res.wald_test_terms(),
        ss.ARMA(1, time=EVIL),
        ss.Unstructured("a", "g", block),
        ss.Variances("a", variances={EVIL: 1, "b": 2}),
        ss.Variances(EVIL) * ss.Exchangeable("g"),
        ss.Variances(EVIL) * np.eye(2),
        ss.Components(ss.Grouped(EVIL)),
        ss.BlockDiagonal(block, "g"),
        ss.LowRank(np.ones((3, 1)), EVIL),
    ]:
        assert any(EVIL in text for text in cells(shown))
        assert "<b>$" not in shown._repr_html_()


def test_tests_and_updates_show_their_p_values():
    res = fit()
    joint = [res.f_test("x, z"), res.wald_test("x, z", use_f=False), res.test_reset()]
    step = res.drop_regressors("z").last_update
    for test in *joint, res.t_test("z"), res.test_heteroskedasticity(), step:
        assert f"{float(test.pvalue):.4g}" in cells(test)
    assert repr(joint[2]).startswith(f"<Ramsey's RESET: F={joint[2].statistic:.4g}, df=2, ")
    assert cells(ss.Kronecker(np.eye(2), np.eye(3))) == ["Kronecker", "A", "B", "2 by 2", "3 by 3"]
    assert repr(ss.Precision(np.eye(3))) == "Precision(order=3, entries=3)"


def test_descriptions_give_their_arguments_back():
    V = ss.ARMA(q=1, ar=[0.5], time="year")
    V.ar[0] = 0.9
    assert (V.p, V.q, list(V.ar), V.ma, V.time, V.groups) == (1, 1, [0.5], None, "year", None)
    assert "ar" in dir(V) and not hasattr(V, "rho")
    term = ss.Grouped("g", "1 + x", cov=np.eye(2))
    assert (term.groups, term.terms, term.cov.tolist()) == ("g", "1 + x", [[1, 0], [0, 1]])
    total = ss.Components(ss.Grouped("g", cov=2), ss.Grouped("h"), known="v")
    assert (total.variances, total.known) == ([2, None], "v")
    by_level, by_power = ss.Variances("s", variances=[1, 2]), ss.Variances(power_of="v", power=1)
    for own in by_level * term, by_level * by_power, by_power * by_level * term:
        assert list(own.variances) == [1, 2]
    assert (by_power * by_level).power == 1 and (ss.Variances("s") * term).variances is None
    product = ss.Variances("sex", variances={"f": 1, "m": 2}) * ss.Spatial(["e", "n"], range=3)
    for own in product, copy.deepcopy(product), pickle.loads(pickle.dumps(product)):
        assert (own.by, own.coords, own.range, own.kernel) == ("sex", ["e", "n"], 3, "exponential")
        assert own.variances.to_dict() == {"f": 1, "m": 2}


def test_help_names_the_updates_of_a_system():
    top = pydoc.render_doc(RESULTS["system"]())[:600]
    assert all(name in top for name in ("add_obs", "drop_obs", "add_regressors", "drop_regressors"))

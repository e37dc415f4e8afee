"""Every example in the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import importlib
import pickle
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_singular
from sm_singular import Parameter, Parametric
from sm_singular.__main__ import main

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]


def lines(text):
    """Return the lines of some output, less the clock and trailing space."""
    return [
        line.rstrip()
        for line in text.strip().splitlines()
        if not line.startswith(("Date:", "Time:"))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, expected in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if expected:
            assert lines(printed) == lines(expected)
    plt.close("all")


def test_the_command_runs_the_example_of_the_readme(capsys):
    _, expected = EXAMPLE.findall((ROOT / "README.md").read_text("utf-8"))[0]
    main()
    assert lines(capsys.readouterr().out) == lines(expected)


def test_the_family_in_the_architecture_is_whole():
    ((code, _),) = EXAMPLE.findall((ROOT / "docs/architecture.md").read_text("utf-8"))
    assert len(code.splitlines()) < 40
    exec(code, names := {"__name__": "__main__"})
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(80) // 4, "t": rng.uniform(0, 9, 80)})
    gaps, same = (np.subtract.outer(*[data[name].to_numpy()] * 2) for name in "tg")

    def written_out(reach):
        return pd.DataFrame((same == 0) / (1 + (gaps / reach) ** 2))

    data["y"] = np.linalg.cholesky(written_out(0.5)) @ rng.standard_normal(80)
    fits = [
        sm_singular.glm_singular("y ~ t", data[:70], V=V).fit()
        for V in (names["Cauchy"]("t", "g"), Parametric(written_out, reach=Parameter(0.3, 0)))
    ]
    ours, theirs = (pickle.loads(pickle.dumps(res)).add_obs(data[70:]).refit() for res in fits)
    for name in "V_params", "bse", "df_coef":
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-3)


def source_of(module):
    return Path(module.__file__).read_text("utf-8")


def test_docstrings():
    found = pkgutil.walk_packages(sm_singular.__path__, "sm_singular.")
    modules = (importlib.import_module(module.name) for module in found)
    outcomes = [doctest.testmod(module) for module in modules if ">>>" in source_of(module)]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0

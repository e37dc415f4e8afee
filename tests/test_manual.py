"""Every example in the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sm_singular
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


def test_docstrings():
    found = pkgutil.walk_packages(sm_singular.__path__, "sm_singular.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in found]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0

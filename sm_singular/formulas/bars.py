"""The bars of lme4's ``(1 | g)`` and fixest's ``y ~ x | g``, which patsy reads as an OR."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import warn

# Quoted text, a bracket that begins Python code, any other bracket, or a bar.
_TOKEN = re.compile(
    r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)"""
    r"|(?P<code>(?<=[\w\])])\s*\(|[\[{])|(?P<group>\()|(?P<close>[)\]}])|(?P<bar>\|+)"
)
_OR = "For a logical OR, write I(a | b)."


@contextmanager
def explaining_bars(formula: str, fitted: bool = True) -> Iterator[None]:
    """Say what a bar outside Python code was meant for, in any error or else in a warning."""
    advice = _advice(formula) if "|" in formula else None
    try:
        yield
    except ValueError as error:
        if advice is None or _OR in str(error):
            raise
        raise ValueError(f"A formula here takes no '|'. {advice}\n{error}") from error
    if advice is not None and fitted:
        warn(f"The '|' in {formula!r} is fitted as a bitwise OR. {advice}")


def _advice(formula: str) -> str | None:
    random: list[str] = []
    fixed = None
    # For each open bracket: whether it lies in Python code, where it ends, and its first bar.
    brackets: list[tuple[bool, int, re.Match[str] | None]] = []
    for token in _TOKEN.finditer(formula):
        in_code, start, bar = brackets[-1] if brackets else (False, 0, None)
        if token.lastgroup in ("code", "group"):
            brackets.append((in_code or token.lastgroup == "code", token.end(), None))
        elif token.lastgroup == "close" and brackets:
            brackets.pop()
            if bar is not None:
                sides = formula[start : bar.start()], formula[bar.end() : token.start()]
                random += _grouped(*sides, independent=len(bar[0]) > 1)
        elif token.lastgroup == "bar" and not in_code:
            if brackets:
                brackets[-1] = False, start, bar or token
            elif fixed is None:
                fixed = formula[token.end() :]
    cures = []
    if random:
        V = random[0] if len(random) == 1 else f"Components({', '.join(random)})"
        cures.append(f"For random effects as in lme4, leave those terms out and pass V={V}.")
    if fixed is not None:
        cures += _absorbed(fixed)
    return " ".join([*cures, _OR]) if cures else None


def _absorbed(parts: str) -> list[str]:
    """Return the cure for what follows the first bar of fixest or felm."""
    effects, _, rest = parts.partition("|")
    effects, rest = ("0", parts) if "~" in effects else (effects.strip(), rest)
    factors = [_columns(term.partition("[")[0].split("^")) for term in effects.split("+")]
    absorb = factors[0] if len(factors) == 1 and isinstance(factors[0], str) else factors
    fixed = f"For fixed effects as in fixest, end the formula there and pass absorb={absorb!r}."
    cures = {
        fixed: absorb != "0",
        "Write a slope for each level, g[x], as the term C(g):x.": "[" in effects,
        "Instruments are not supported.": "~" in rest,
        "Give clusters to fit, with cov_type='cluster'.": "|" in rest,
    }
    return [cure for cure, applies in cures.items() if applies] or ["Leave it out."]


def _grouped(terms: str, groups: str, independent: bool) -> list[str]:
    """Return the code of each `Grouped` that stands for ``(terms | groups)``."""
    own = [" ".join(terms.split())]
    if independent:
        parts = [part.strip() for part in re.sub(r"- *1\b", "+ 0", terms).split("+")]
        own = ["1"] * ("0" not in parts) + [f"0 + {p}" for p in parts if p not in ("", "0", "1")]
    nested = groups.split("/")
    levels = [_columns(":".join(nested[: j + 1]).split(":")) for j in range(len(nested))]
    return [
        f"Grouped({level!r})" if each == "1" else f"Grouped({level!r}, {each!r})"
        for level in levels
        for each in own
    ]


def _columns(names: list[str]) -> str | list[str]:
    names = [re.sub(r"^(?:C|factor)\((.*)\)$", r"\1", name.strip()).strip("`") for name in names]
    return names if len(names) > 1 else names[0]

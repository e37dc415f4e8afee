"""Reading `cov_type` and `cov_kwds` as statsmodels spells them."""

import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from statsmodels.base.covtype import descriptions
from statsmodels.stats.sandwich_covariance import kernel_dict

from ...messages import listing, refuse_keywords, suggestion

NONROBUST, FIXED_SCALE = "nonrobust", "fixed scale"
HC_TYPES = ("HC0", "HC1", "HC2", "HC3")
JACKKNIVES = ("cluster-jk", "cluster-crv3")
CR2 = "CR2"
CLUSTER_TYPES = ("cluster", CR2, *JACKKNIVES)

#: The options of a `cov_type`.
Keywords: TypeAlias = Mapping[str, Any]

_CLUSTER = {"groups": None, "use_correction": True, "df_correction": None}
_CORRECTIONS = ("hac", "c", "clu", "cluster")
_LAGS = {"maxlags": None, "weights_func": "bartlett"}

# The keywords of each type, with their defaults.
_KEYWORDS: dict[str, dict[str, Any]] = {
    NONROBUST: {},
    FIXED_SCALE: {"scale": 1.0},
    **{name: {} for name in HC_TYPES},
    **dict.fromkeys(("cluster", *JACKKNIVES), _CLUSTER),
    CR2: {"groups": None, "df_correction": None},
    "HAC": {**_LAGS, "use_correction": False},
    "hac-panel": {**_CLUSTER, **_LAGS, "time": None, "use_correction": "hac"},
    "hac-groupsum": {**_LAGS, "time": None, "use_correction": "cluster", "df_correction": None},
}
_SPELLINGS = {name.lower(): name for name in _KEYWORDS} | {
    "fixed_scale": FIXED_SCALE,
    "nw-panel": "hac-panel",
    "nw-groupsum": "hac-groupsum",
}
_DESCRIPTIONS = {
    NONROBUST: "Standard Errors assume that the covariance matrix of the errors is correctly "
    "specified.",
    FIXED_SCALE: descriptions["fixed_scale"],
    "hac-panel": descriptions["HAC-Panel"],
    "hac-groupsum": descriptions["HAC-Groupsum"],
    # statsmodels 0.14 has no jackknife.
    **dict.fromkeys(JACKKNIVES, "Standard Errors are robust to cluster correlation (jackknife)"),
    CR2: "Standard Errors are robust to cluster correlation (Bell and McCaffrey's CR2)",
    **descriptions,
}


def read_cov_type(cov_type: str, given: Keywords) -> tuple[str, Keywords]:
    """Return the type's own name, and all its keywords with a description."""
    name = _SPELLINGS.get(str(cov_type).lower())
    if name is None:
        hint = suggestion(cov_type, _KEYWORDS)
        if re.match(r"cr[-_ \w]?\d|cl\w*[-_ ]?(cr|hc)|bell|brl", str(cov_type).lower()):
            # The nearest spelling would be an HC type, which overlooks the clusters.
            hint = (
                " For clusters, CR1 is 'cluster' and CR3 is 'cluster-crv3', and Bell and "
                "McCaffrey's is 'CR2', each with groups."
            )
        raise ValueError(
            f"cov_type is {cov_type!r}.{hint} Use one of {', '.join(map(repr, _KEYWORDS))}."
        )
    keywords = dict(given)
    if "kernel" in keywords and "maxlags" in _KEYWORDS[name]:
        keywords["weights_func"] = keywords.pop("kernel")
    # Only a system's HAC takes a time, and `Scores` knows whether the model is one.
    timed = ["time"] if name == "HAC" and "time" in keywords else []
    refuse_keywords(keywords, [*_KEYWORDS[name], *timed], f"cov_type={name!r}")
    keywords = _KEYWORDS[name] | keywords
    for key in unknown_words(name, keywords):
        more = ""
        if key == "use_correction" and name == "cluster":
            more = ", 'fixest'"
        elif key == "use_correction" and name.startswith("hac"):
            more = ", 'hac', 'cluster'"
        raise ValueError(f"cov_kwds[{key!r}] is {keywords[key]!r}. Use True{more} or False.")
    description = _DESCRIPTIONS[name]
    if name == FIXED_SCALE:
        read_scale(keywords["scale"], "cov_kwds['scale']")
    elif "maxlags" in keywords:
        if "maxlags" not in given:
            raise ValueError(f"cov_type={name!r} needs cov_kwds={{'maxlags': ...}}.")
        _read_lags(name, keywords)
        correction = "with" if keywords["use_correction"] else "without"
        description = description.format(maxlags=keywords["maxlags"], correction=correction)
    return name, keywords | {"description": description}


def read_scale(scale: object, name: str = "scale") -> float:
    """Return a known scale, and refuse anything that cannot be one."""
    if not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
        raise ValueError(f"{name} is {scale!r}. Give a positive number.")
    return float(scale)


def unknown_words(cov_type: str, keywords: Keywords) -> list[str]:
    """Return the corrections that are given as a text which means nothing, and would be true."""
    words = (*_CORRECTIONS, "fixest") if cov_type.lower() == "cluster" else _CORRECTIONS
    allowed = {"use_correction": ("", *words), "df_correction": ()}
    given = {key: keywords.get(key) for key in allowed}
    return [
        key for key, word in given.items() if isinstance(word, str) and word not in allowed[key]
    ]


def _read_lags(name: str, keywords: dict[str, Any]) -> None:
    lags, kernel, correction = (keywords[key] for key in (*_LAGS, "use_correction"))
    if lags is not None and not (isinstance(lags, Integral) and int(lags) >= 0):
        raise ValueError(f"cov_kwds['maxlags'] is {lags!r}. Give a whole number from 0.")
    if not callable(kernel):
        if kernel not in kernel_dict:
            raise ValueError(f"The kernel is {kernel!r}. Use {listing(kernel_dict)} or a function.")
        keywords["weights_func"] = kernel_dict[kernel]
    if name != "HAC" and correction and correction not in _CORRECTIONS:
        raise ValueError(
            f"cov_kwds['use_correction'] is {correction!r}. Use 'hac', 'cluster' or False."
        )

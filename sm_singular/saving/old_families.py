"""Converting the families of formats 1 to 3, which held dicts of parameters and settings.

A sum held all its terms in those dicts, each behind a prefix such as "term2.".
"""

import re

import numpy as np
import pandas as pd

from ..covariance.form import Form
from ..data.numbers import epsilon_of
from ..data.plain import index_from, index_state
from ..data.row_variables import APART, DESCRIBED, ORIGIN
from ..data.times import Clock
from ..families.accident import Accident
from ..linalg.arrays import State
from ..sample.row_index import GROUP, PLACE
from ..tolerances import EPS
from .covariances import plain_field


def converted_family(rule: State, tags: State) -> tuple[State, State]:
    """Return a model's family and its rows' tags, in format 4."""
    if "block" in rule:
        return _shared_block(rule, dict(tags))
    return _described(rule["description"]), _numbered_tags(tags, rule["description"])


def _shared_block(rule: State, tags: State) -> tuple[State, State]:
    """Convert a shared block, in which a row that came with a V of its own had the slot -1."""
    block, column, count = rule["block"], rule["groups"], 0
    if "slot" in tags:
        places = index_from(tags.pop("slot")).to_numpy()
        origins = np.where(places < 0, APART, DESCRIBED).astype(np.int8)
        tags[GROUP], tags[PLACE] = tags.pop("group"), index_state(pd.Index(places))
        tags[ORIGIN], count = index_state(pd.Index(origins)), len(places)
    own = {"eps": epsilon_of(block), "scattered": rule["scattered"], "count": count}
    variables = {} if column is None else {"groups": [column]}
    return _family("shared block", variables, [], block=block.astype(float), **own), tags


def _described(old: State) -> State:
    kind, variables = old["kind"], old["variables"]
    indexes = {key: index_from(state) for key, state in old["indexes"].items()}
    own = {**old["parameters"], **old["settings"], **indexes}
    if kind in ("components", "grouped"):
        return _sum(kind, variables, own)
    if kind == "product":
        parts = [_described(old["parts"][name]) for name in ("outer", "inner")]
        return _family(kind, {}, parts)
    if kind == "given":
        return _matrix("V", own["_state"], 0)
    own = {key.lstrip("_"): value for key, value in own.items()}
    own["estimated"] = tuple(own.get("estimated", ()))
    if (labels := own.pop("labels", None)) is not None and kind == "variances":
        own["variances"] = pd.Series(own["variances"], labels)
    elif labels is not None:
        own["block"] = pd.DataFrame(own["block"], labels, labels)
    if kind == "arma":
        unit, size, *calendar = own.pop("clock")
        own |= {"categories": own.get("steps"), "steps": Clock(unit, size, 0, *calendar)}
    return _family(kind, variables, [], **own)


def _numbered_tags(tags: State, old: State) -> State:
    """Return the tags with numbers for the prefixes that set the variables of the parts apart."""
    while old["kind"] == "product":
        old = old["parts"]["inner"]
    terms = [*old["settings"].get("_terms", []), "known"]
    found: State = {}
    for tag, values in tags.items():
        if tag == "V:matrices:0":
            found |= {f"V:{terms.index(k)}.place:0": values for k in old["settings"]["_matrices"]}
            continue
        tag = re.sub(r"^V:term(\d+)\.", lambda term: f"V:{int(term[1]) - 1}.", tag)
        tag = re.sub(r"^V:(outer )*variances\.", lambda own: f"V:-{len(own[0].split())}.", tag)
        found[tag] = values
    return found


def _family(kind: str, variables: State, parts: list[State], **fields: object) -> State:
    plain = {name: plain_field(value) for name, value in fields.items()}
    return {"kind": kind, "variables": variables, "parts": parts, "fields": plain}


def _matrix(name: str, form: State, count: int) -> State:
    return _family("matrix", {}, [], name=name, form=Form.from_state(form), count=count)


def _sum(kind: str, variables: State, own: State) -> State:
    matrices, estimated = own["_matrices"], own.get("_estimated", [])

    def freedom(key: str) -> State:
        if key not in estimated:
            return {}
        return {"estimated": (key.rpartition(".")[2],), "provisional": own["_provisional"]}

    parts, repeats = [], tuple(Accident(*each) for each in own.get("_repeats", ()))
    for term in own["_terms"] + ["known"] * ("known" in matrices):
        fields = {"cov": own.get(f"{term}.cov", np.ones((1, 1))), **freedom(f"{term}.cov")}
        if term not in matrices:
            parts.append(_effects(_behind(term, variables), _behind(term, own), fields))
            continue
        old = matrices[term]
        fields |= {
            "title": term,
            "is_regular": old["regular"],
            "eps": old["eps"],
            "repeats": repeats,
        }
        parts.append(_family("multiple", {}, [_matrix(term, old["form"], own["_size"])], **fields))
        repeats = ()
    return _family(
        kind,
        {"known": variables["known"]} if "known" in variables else {},
        parts,
        residual=own["residual"],
        known=own["known"],
        has_known_matrix="known" in matrices,
        shared=own["_shared"],
        **freedom("residual"),
    )


def _behind(term: str, state: State) -> State:
    split = ((*key.partition("."), value) for key, value in state.items())
    return {name: value for prefix, _, name, value in split if prefix == term}


def _effects(variables: State, own: State, fields: State) -> State:
    root, labels = own["_root"], own["_labels"]
    return _family(
        "effects",
        variables,
        [],
        formula=own["terms"],
        group_names=own["_groups"],
        root=root if labels is None else pd.DataFrame(root, labels),
        eps=own["_eps"] or EPS,
        **{name: own.get(f"_{name}") for name in ("title", "columns", "design", "levels", "basis")},
        **fields,
    )

"""What this model and its results add to `persistence`, as versioned plain data.

A saved file names `PartiallyVariantGLS`, its results and their wrapper, which therefore
keep their modules. To change either state, raise FORMAT and convert the older states in
`_current`.
"""

from collections.abc import Mapping
from typing import Any

from ..compat.base_model import BaseModel
from ..core.reduced import Reduced
from ..formulas import Design
from ..inputs import plain
from ..persistence import model_state, restore_model
from .elimination import Ranks
from .measures import Estimates
from .parts import Columns, Parts
from .steps import Steps

FORMAT = 1


def parts_state(parts: Parts) -> plain.State:
    """Return the state of `parts`."""
    names, design, groups = parts.columns
    rows = None
    if parts.stored is not None:
        members = parts.steps.members()
        labels = plain.index_state(parts.steps.row_index.labels)
        rows = {"varying": members.varying, "codes": parts.steps.codes(members), "labels": labels}
    return {
        "format": FORMAT,
        "constant": model_state(BaseModel._of(parts.whole)),
        "names": list(names),
        "design": None if design is None else design.to_state(),
        "groups": groups,
        "baseline": parts.baseline.to_state(),
        "count": parts.count,
        "ranks": {"design": parts.ranks.design, "exact": parts.ranks.exact},
        "rows": rows,
    }


def parts_from(state: Mapping[str, Any]) -> Parts:
    """Rebuild the parts from `parts_state`."""
    state = _current(state)
    constant = BaseModel.__new__(BaseModel)
    restore_model(constant, state["constant"])
    sample = constant._sample
    design = None if state["design"] is None else Design.from_state(state["design"])
    steps, rows = None, state["rows"]
    if rows is not None:
        groups = plain.index_from(rows["labels"])[rows["codes"]]
        steps = Steps.of(sample.table, groups, rows["varying"])
    columns = Columns(state["names"], design, state["groups"])
    baseline = Reduced.from_state(state["baseline"])
    return Parts(sample, columns, baseline, state["count"], Ranks(**state["ranks"]), steps)


def estimates_state(kept: Estimates | None) -> plain.State:
    """Return the state of the steps' estimates, which only results without rows must keep."""
    estimates = kept and {
        "labels": plain.index_state(kept.labels),
        "values": kept.values,
        "variances": kept.variances,
    }
    return {"format": FORMAT, "estimates": estimates}


def estimates_from(state: Mapping[str, Any]) -> Estimates | None:
    """Rebuild the estimates from `estimates_state`."""
    kept = _current(state)["estimates"]
    if kept is None:
        return None
    return Estimates(plain.index_from(kept["labels"]), kept["values"], kept["variances"])


def _current(state: Mapping[str, Any]) -> Mapping[str, Any]:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This PartiallyVariantGLS was saved in format {state['format']}, and this version of "
            f"sm_singular reads up to format {FORMAT}. Upgrade it to load the file."
        )
    return state

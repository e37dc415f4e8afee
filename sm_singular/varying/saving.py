"""What this model and its results add to the state that `persistence` saves.

A saved file names `PartiallyVariantGLS`, its results and their wrapper, which therefore
keep their modules.
"""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ..absorb.absorbed import Absorbed
from ..absorb.elimination import Ranks
from ..compat.base_model import BaseModel
from ..core.reduced import Reduced
from ..data import plain
from ..formulas import Design
from ..linalg.arrays import Floats, State
from ..saving.persistence import FORMAT, current, model_state, restore_model
from .steps import Steps, VaryingColumns


class Estimates(NamedTuple):
    """The steps' labels, and their coefficients with the variances, without the scale."""

    labels: pd.Index
    values: Floats
    variances: Floats

    def to_state(self) -> State:
        """Return the estimates as plain data."""
        labels = plain.index_state(self.labels)
        return {"labels": labels, "values": self.values, "variances": self.variances}

    @classmethod
    def from_state(cls, state: State) -> "Estimates":
        """Rebuild the estimates from `to_state`."""
        return cls(plain.index_from(state["labels"]), state["values"], state["variances"])


def steps_state(steps: Steps) -> State:
    """Return the state of `steps`."""
    names, design, groups = steps.columns
    absorbed = steps.whole.absorbed
    assert absorbed is not None
    rows = None
    if steps.stored is not None:
        _, numbers, varying = steps.whole.groups.members()
        labels = plain.index_state(steps.index.labels)
        rows = {"varying": varying, "codes": steps.index.codes(numbers), "labels": labels}
    return {
        "format": FORMAT,
        "constant": model_state(BaseModel._of(steps.whole)),
        "names": list(names),
        "design": None if design is None else design.to_state(),
        "groups": groups,
        "baseline": absorbed.baseline.to_state(),
        "count": steps.count,
        "ranks": {"design": absorbed.ranks.design, "exact": absorbed.ranks.exact},
        "rows": rows,
    }


def steps_from(state: State) -> Steps:
    """Rebuild the steps from `steps_state`. The estimates come from the saved reduced model."""
    state = current(state)
    constant = BaseModel.__new__(BaseModel)
    restore_model(constant, state["constant"])
    sample = constant._sample
    rows = state["rows"]
    design = None if state["design"] is None else Design.from_state(state["design"])
    columns = VaryingColumns(state["names"], design, state["groups"])
    index = groups = None
    if rows is not None:
        labels = plain.index_from(rows["labels"])[rows["codes"]]
        again = Steps.of(sample, columns, labels, rows["varying"])
        index, groups = again.index, again.whole.groups
    absorbed = Absorbed(Ranks(**state["ranks"]), Reduced.from_state(state["baseline"]), groups)
    return Steps(replace(sample, absorbed=absorbed), columns, state["count"], index)

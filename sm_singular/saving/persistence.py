"""Saving models and results as a versioned state of plain data.

A saved file names three classes, which therefore keep their modules: `SingularGLS`,
`SingularGLSResults` and its wrapper. All else is builtins and NumPy arrays. The rows
and V are saved as they are, and factored again on loading; the estimates come from the
saved reduced model. To change the state, raise FORMAT and convert the older states in
`current`.
"""

from dataclasses import replace

import numpy as np

from ..compat.base_model import BaseModel
from ..compat.base_results import BaseResults
from ..core.reduced import Reduced
from ..covariance.form import Form
from ..covariance.rounding.accuracy import Rounding
from ..data import plain
from ..data.rows import Rows
from ..formulas.system import design_from
from ..inference.consistency import solve_quietly
from ..inference.estimated import VEstimate
from ..inference.fit import Fit
from ..inference.options import FitOptions
from ..inference.robust.cov_types import unknown_words
from ..inference.robust.cr2_df import ClusterDf, Clusters
from ..inference.robust.sandwich import Sandwich
from ..linalg.arrays import State
from ..sample.row_index import RowIndex
from ..sample.sample import Sample, Settings
from ..store.table import Table
from ..updates.record import UpdateRecord
from .covariances import covariance_from, covariance_state
from .old_families import converted_family
from .plain_factors import factors_state, with_saved_factors

FORMAT = 7

_SETTINGS = ("missing", "hasconst", "tol", "on_inconsistent", "relation_tol")
_OPTIONS = (
    *("method", "U", "cov_type", "cov_kwds", "cov_columns", "use_t", "constraints"),
    *("reml", "ddf", "time_steps"),
)
_SANDWICH = ("middle", "blind", "counts")

# Attributes of the results that the constructor does not derive; all are plain data.
_EXTRAS = ("_use_t", "_residual_statistics", "_llf", "history", "_holds_estimated_block")


def model_state(model: BaseModel) -> State:
    """Return the state of a model."""
    sample = model._sample
    origin = sample.origin
    return {
        "format": FORMAT,
        "reduced": sample.reduced.to_state(),
        "endog_name": sample.endog_name,
        "names": list(sample.names),
        "shown_names": (model.endog_names, list(model.exog_names)),
        "labelled": sample.labelled,
        "settings": {key: getattr(sample.settings, key) for key in _SETTINGS},
        "rule": covariance_state(sample.default_V),
        "design": None if sample.design is None else sample.design.to_state(),
        "rows": None if sample.stored is None else _rows_state(sample),
        "absence": sample.absence,
        "origin": origin
        and (origin.given, plain.index_state(origin.labels), origin.chosen, origin.kept),
        "endog_eps": sample.endog_eps,
        "streamed": sample.streamed,
        "factors": factors_state(sample),
        "left_out": None if sample.stored is None else plain.index_state(sample.left_out),
    }


def restore_model(model: BaseModel, state: State) -> None:
    """Fill a blank model from `model_state`."""
    is_first_format, state = state["format"] == 1, current(state)
    settings, origin = Settings(**state["settings"]), state["origin"]
    sample = Sample(
        Reduced.from_state(state["reduced"]),
        state["endog_name"],
        state["names"],
        state["labelled"],
        settings,
        covariance_from(state["rule"]),
        None if state["design"] is None else design_from(state["design"]),
        None if state["rows"] is None else _rows_from(state["rows"], settings),
        state["absence"],
        origin and Rows(origin[0], plain.index_from(origin[1]), None, *origin[2:]),
        state["endog_eps"],
        state["streamed"],
        plain.index_from(state["left_out"]),
    )
    if is_first_format and sample.design is not None and sample.stored is not None:
        sample = replace(sample, design=sample.design.retested(sample.row_index.frame))
    model._adopt(with_saved_factors(sample, state.get("factors")))
    model.data.ynames, model.data.xnames = state["shown_names"]


def results_state(results: BaseResults) -> State:
    """Return the state of results; their model saves itself."""
    fit = results._fit
    record, path = results.last_update, vars(results).get("stepwise_path")
    is_adjusted = fit.estimate is not None and fit.estimate.inflation is not None
    return {
        "format": FORMAT,
        "model": results.model,
        "options": {key: getattr(fit.options, key) for key in _OPTIONS},
        "covariance": {} if fit.sandwich is None else _sandwich_state(fit.sandwich),
        # A sandwich or an inflation is in the basis of this root, which solving again may turn.
        "root": fit.solution.root if fit.sandwich is not None or is_adjusted else None,
        "estimate": fit.estimate and fit.estimate.to_state(),
        "last_update": None if record is None else record.to_state(),
        "extras": {name: value for name, value in vars(results).items() if name in _EXTRAS},
        "stepwise_path": None
        if path is None
        else (plain.frame_state(path), plain.index_state(path.index)),
    }


def restore_results(results: BaseResults, state: State) -> None:
    """Fill blank results from `results_state`."""
    state = current(state)
    model, options, record = state["model"], FitOptions(**state["options"]), state["last_update"]
    record = None if record is None else UpdateRecord.from_state(record)
    sandwich = _sandwich_from(state["covariance"]) if state["covariance"] else None
    estimate = state["estimate"] and VEstimate.from_state(state["estimate"])
    solution, root = solve_quietly(model._sample, options), state["root"]
    if root is not None and root.shape == solution.root.shape:
        solution = replace(solution, root=root)
    elif options.U is not None and model._sample.stored is not None:
        # Older formats lack the root, whose eigenvectors under a given U depend on the platform.
        sandwich = None
    fit = Fit.of(model._sample, options, solution, sandwich, estimate)
    type(results).__init__(results, model, fit, record)
    results.__dict__.update(state["extras"])
    if state["stepwise_path"] is not None:
        frame, index = state["stepwise_path"]
        results.stepwise_path = plain.frame_from(frame).set_axis(plain.index_from(index))


def current(state: State) -> State:
    """Return a saved state in today's format."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"These results were saved in format {state['format']}, and this version of "
            f"sm_singular reads up to format {FORMAT}. Upgrade it to load them."
        )
    # Formats 6 and 7 only add what older states do without: fields of families, and CR2's df.
    steps = _from_format_1, _from_format_2, _from_format_3, _from_format_4
    for convert in steps[state["format"] - 1 :]:
        state = convert(state)
    return {**state, "format": FORMAT}


def _from_format_1(state: State) -> State:
    """Convert the state of a model, which has the key "reduced", of its steps, or of results."""
    added = {"offset": 0.0, "centred": {}, "evidence": None}
    state = {**state, **{k: state[k] | added for k in ("reduced", "baseline") if k in state}}
    if "reduced" in state:
        state["settings"] = {**state["settings"], "relation_tol": None}
        if rows := state["rows"]:
            state = {**state, "rows": {**rows, "V": {**rows["V"], "kind": "blocks"}}}
        given, labels, chosen, kept = state["origin"] or (0, None, None, None)
        left_out = Rows(given, plain.index_from(labels), None, chosen, kept).missing_labels
        state = {**state, "left_out": plain.index_state(left_out)}
    if "options" in state:
        state = {**state, "estimate": None}
    return {**state, "format": 2}


def _from_format_2(state: State) -> State:
    """Convert any state of format 2, in which ``reml=True`` was the default."""
    if "options" in state:
        reml = state["options"].get("reml", True)
        options = {**state["options"], "reml": None if reml else False}
        # Such a correction was taken as True, and is now refused.
        misspelt = unknown_words(str(options["cov_type"]), options["cov_kwds"])
        options["cov_kwds"] = {**options["cov_kwds"], **dict.fromkeys(misspelt, True)}
        state = {**state, "options": options}
    if state.get("estimate") and (own := state["estimate"]["sensitivity"]):
        own = {key: value for key, value in own.items() if key != "units"}
        state = {**state, "estimate": {**state["estimate"], "sensitivity": own}}
    if factors := state.get("factors"):
        sources = tuple((name,) for name in factors["names"]) if factors["named"] else None
        state = {**state, "factors": {**factors, "sources": sources}}
    if state.get("rule") and "description" in state["rule"]:
        family = _with_repeats(state["rule"]["description"])
        state = {**state, "rule": {**state["rule"], "description": family}}
    return {**state, "format": 3}


def _from_format_3(state: State) -> State:
    """Convert any state of format 3, whose families were dicts of parameters and settings."""
    rule, rows = state.get("rule"), state.get("rows")
    if rule and ("description" in rule or "block" in rule):
        family, tags = converted_family(rule, rows["tags"] if rows else {})
        rule = {"name": rule["name"], "family": family}
        state = {**state, "rule": rule, "rows": rows and {**rows, "tags": tags}}
    if "options" in state:
        state = {**state, "root": None}
    return {**state, "format": 4}


def _from_format_4(state: State) -> State:
    """Convert any state of format 4, which had no adjustment by Kenward and Roger."""
    if state.get("estimate"):
        state = {**state, "estimate": {**state["estimate"], "inflation": None}}
    return {**state, "format": 5}


def _with_repeats(family: State) -> State:
    added = {"repeats": None} if family["kind"] in ("arma", "spatial") else {}
    parts = {name: _with_repeats(part) for name, part in family["parts"].items()}
    return {**family, "settings": family["settings"] | added, "parts": parts}


def _sandwich_state(sandwich: Sandwich) -> State:
    state = {key: getattr(sandwich, key) for key in _SANDWICH}
    # Only CR2 has this key.
    return state if sandwich.df is None else state | {"df": list(map(tuple, sandwich.df.parts))}


def _sandwich_from(state: State) -> Sandwich:
    df = ClusterDf([Clusters(*part) for part in state["df"]]) if "df" in state else None
    return Sandwich(state["middle"], state["blind"], state["counts"], df)


def _rows_state(sample: Sample) -> State:
    table, row_index = sample.table, sample.row_index
    return {
        "endog": table.endog(),
        "exog": table.exog(),
        "V": table.form().to_state(),
        "rounding": table.accuracy.rounding.to_state(),
        "tags": {name: plain.index_state(tag) for name, tag in row_index.tags().items()},
        "frame": plain.frame_state(row_index.frame),
    }


def _rows_from(state: State, settings: Settings) -> tuple[Table, RowIndex]:
    # Format 1 has no record of V's rounding.
    form, rounding = Form.from_state(state["V"]), Rounding(**state.get("rounding", {}))
    table = Table.of(state["exog"], state["endog"], form, settings.tol, rounding)
    tags = {name: plain.index_from(tag) for name, tag in state["tags"].items()}
    frame = plain.frame_from(state["frame"])
    return table, RowIndex.of(np.arange(table.n), tags, frame)

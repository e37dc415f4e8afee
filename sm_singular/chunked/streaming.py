"""From a source of chunks to a sample, in as many passes as the formula needs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..aliases import Variable
from ..data.doubtful.unintended_factors import warn_of_factors
from ..data.rows import MismatchError, refuse_empty, require_rows
from ..errors import InvalidCovarianceError
from ..families.binding import Covariance
from ..formulas.bars import explaining_bars
from ..sample.absorbed_levels import Interaction, factor_list, name_of
from ..sample.formula_data import without_intercept
from ..sample.sample import STREAMED, Sample, Settings
from .design.learning import ParsedFormula
from .design.schema import Schema
from .iterables import Chunks
from .open_groups import OpenGroups
from .partitions import Partitions
from .parts import Part, Plan, closing, finished

#: Data in chunks, which `read` reduces under a plan.
Source: TypeAlias = Chunks | Partitions


def stream(
    formula: str,
    source: Source,
    scope: Mapping[str, object],
    covariance: Covariance,
    settings: Settings,
    drop_cols: Iterable[str] | None = None,
    absorb: Variable = None,
) -> Sample:
    """Return the sample, without rows, of a formula on all the chunks of a source."""
    parsed = ParsedFormula.of(formula, scope)
    plan = Plan(parsed, _rule(covariance.of_model()), settings, source.noun)
    plan = plan if absorb is None else _absorbing(plan, absorb)
    with explaining_bars(formula, fitted=False):
        plan, part = _read_until_learned(source, plan)
    require_rows(part.given, "The data are empty")
    plan, part = _completed(plan, part)
    assert part.totals is not None
    lost = "Every row is missing or has an infinite variance (weight 0)"
    schema = part.summary.schema
    if part.totals.reduced.nobs == 0:
        refuse_empty([name for name in schema.kinds if schema.reading(name) is None])
    require_rows(part.totals.reduced.nobs, lost)
    part.summary.refuse_misspelt()
    design, coding = part.summary.design(plan.parsed, part.cells, drop_cols)
    if absorb is not None:
        design, coding = without_intercept(design, coding)
    totals = part.totals.recoded(np.vstack([coding, np.zeros(coding.shape[1])]))
    totals.report_doubt()
    totals.warn_of_spellings(plan.rule.family)
    warn_of_factors(design, totals.reduced.nobs)
    part.last_row.warn(design)
    return Sample(
        endog_name=design.endog_name,
        names=design.column_names,
        labelled=True,
        settings=settings,
        default_V=plan.rule,
        design=design,
        absence=STREAMED,
        endog_eps=part.endog_eps,
        **totals.fields(),
    )


def _absorbing(plan: Plan, absorb: Variable) -> Plan:
    factors, rule = factor_list(absorb), plan.rule
    names = tuple(
        n for each in factors for n in (each if isinstance(each, Interaction) else [each])
    )
    if len(factors) != 1 or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "Data that come in chunks can absorb one factor, given as the name of a column or as "
            "an inner list of names. Put any others in the formula, as C(name), or fit the data "
            "in memory."
        )
    groups = () if rule.family is None else rule.family.group_sources or ()
    if rule.family is not None and not all(name in groups for name in names):
        raise InvalidCovarianceError(
            f"In chunks, a V with groups or a description must have {name_of(names)!r}, the "
            "absorbed factor, among its groups. Give variances as a column, or fit the data in "
            "memory."
        )
    return replace(plan, absorb=names)


def _rule(covariance: Covariance) -> Covariance:
    rule = covariance.for_new_rows()
    if (family := covariance.family) is not None:
        family.require_values()
        if family.is_opaque:
            raise InvalidCovarianceError(f"In chunks, pass the V that {family!r} stands for.")
        if family.correlates and family.group_sources is None:
            raise InvalidCovarianceError(
                f"{family!r} has no groups, so all its rows may be correlated, and none can "
                "be fitted apart from the rest. Give it groups, or fit the data in memory."
            )
    if rule is None or (family is not None and not family.is_named):
        raise InvalidCovarianceError(
            f"{covariance.name} lists rows, which cannot be matched to data that come in chunks. "
            "Give a number, the name of a column, a description by the names of columns, or a "
            "BlockDiagonal with one shared block whose groups, if any, are the name of a column."
        )
    return rule


def _read_until_learned(source: Source, plan: Plan) -> tuple[Plan, Part]:
    """Read the data until their types are known and every transform has learned."""
    part = source.read(plan)
    while True:
        summary, parsed, given = part.summary, plan.parsed, part.given
        if summary.schema.misread:
            learned = {}
        elif summary.unlearned:
            states = {key: summary.state() for key, summary in summary.unlearned.items()}
            learned = {**parsed.learned, **states}
        else:
            return plan, finished(plan, part)
        schema = parsed.schema.merged(Schema(summary.schema.kinds, summary.schema.categories))
        plan = replace(plan, parsed=replace(parsed, schema=schema, learned=learned))
        del part, summary
        part = source.read(plan)
        if part.given != given or part.summary.schema.kinds != schema.kinds:
            raise ValueError(
                f"The formula needs the data more than once, and they have changed: {given:,} "
                f"rows came before, and {part.given:,} now, or their types differ. Pass a "
                "function that opens the same chunks anew at each call."
            )


def _completed(plan: Plan, part: Part) -> tuple[Plan, Part]:
    """Reduce the rows that are still held, unless they lack part of a shared block."""
    if part.held is None:
        return plan, part
    if plan.shared is not None and plan.shared.column is None:
        raise MismatchError(
            f"V has the wrong size: its shared block has order {plan.shared.group_size:,}, and "
            f"the data have {part.given:,} rows. Make the blocks cover the rows exactly."
        )
    last, held = closing(plan, part.held, last=True)
    assert part.totals is not None and isinstance(held, OpenGroups)
    totals = replace(part.totals.merged(last), groups=held.closed)
    # New rows must meet the levels and the steps in time that these have settled.
    rule = replace(plan.rule, value=held.learnt or plan.rule.value)
    return replace(plan, rule=rule), replace(part, totals=totals, held=None)

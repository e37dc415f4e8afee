"""The models that a choice of terms ranges over.

All the terms are evaluated once, into the largest model. Each candidate is that model
less some terms, which takes no pass over the rows unless a factor must be coded anew.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import pandas as pd

from ...aliases import Data, Selection, Variable
from ...data.columns import as_list
from ...errors import InconsistentModelError, UnknownLabelError
from ...estimation.fitting import fit_sample
from ...inference.consistency import solve_quietly
from ...inference.fit import Fit
from ...inference.hypotheses.terms import constant_column
from ...inference.options import FitOptions
from ...messages import listing, suggestion
from ...sample.sample import Sample
from ...tolerances import MISFIT_GROWTH
from ...updates.regressors import add_columns, drop_columns
from ...updates.step import Step

Terms = frozenset[Hashable]


class Candidates:
    """The terms of a fit, together with those of a scope. Without a formula, each column is one."""

    def __init__(
        self, first: Fit, scope: Variable, data: Data, names: Mapping[str, object]
    ) -> None:
        self.first, sample = first, first.sample
        step = Step(sample, first.options)
        if sample.design is None and len(set(sample.names)) < len(sample.names):
            raise ValueError(
                f"The columns {listing(sample.names)} repeat a name. Give each its own, so that "
                "they can be told apart."
            )
        if scope is None and data is not None:
            raise TypeError("data serves to look up the terms of a scope. Give those too.")
        scope = new_part(sample, scope)
        if scope is not None:
            step = add_columns(step, scope, data, names)
        self.largest = Step(step.sample, FitOptions())
        #: The factors of each term, in the order of the columns.
        self.factors = _factors(step.sample)
        present = set(_factors(sample).values())
        #: The terms of the first fit, and those that may never go.
        self.start = frozenset(term for term, own in self.factors.items() if own in present)
        self.fixed = frozenset(term for term in self.start if not self.factors[term])
        if sample.design is None and (constant := constant_column(sample)) is not None:
            self.fixed = frozenset([sample.names[constant]])

    def find(self, terms: Selection, what: str) -> Terms:
        """Return the terms that the argument `what` names."""
        found, design = set(), self.largest.sample.design
        for term in as_list(terms):
            if term in self.factors:
                found.add(term)
                continue
            gone = set()
            if design is not None and isinstance(term, str):
                gone = set(self.factors) - set(design.without(term).terms)
            if not gone:
                raise UnknownLabelError(
                    f"{what} names {listing([term])}, which is none of the terms "
                    f"{listing(self.factors)}.{suggestion(term, self.factors)}"
                )
            found |= gone
        return frozenset(found)

    def droppable(self, terms: Terms) -> list[Hashable]:
        """Return those of `terms` that are a margin of no other."""
        return [
            term
            for term, own in self.factors.items()
            if term in terms - self.fixed and not any(own < self.factors[t] for t in terms)
        ]

    def addable(self, terms: Terms) -> list[Hashable]:
        """Return the other terms, less those that wait for one of their margins."""
        absent = {term: own for term, own in self.factors.items() if term not in terms}
        margins = [own for own in absent.values() if own]
        return [term for term, own in absent.items() if not any(m < own for m in margins)]

    def step(self, terms: Terms) -> Step:
        """Return the model with these terms, under the options of the first fit."""
        gone = [term for term in self.factors if term not in terms]
        sample = (drop_columns(self.largest, gone) if gone else self.largest).sample
        place = {name: j for j, name in enumerate(self.first.sample.names)}
        sources = [place.get(name) for name in sample.names]
        return Step(sample, self.first.options.with_columns(sources))

    def fit(self, terms: Terms) -> Fit | None:
        """Fit these terms in silence; None if they leave the constraints contradictory."""
        sample, options = self.step(terms)
        estimated = self.first.maximum is not None
        options = options if estimated else replace(FitOptions(), constraints=options.constraints)
        try:
            solution = solve_quietly(sample, options)
        except InconsistentModelError:
            return None
        if estimated and solution.misfit <= MISFIT_GROWTH * self.first.solution.misfit:
            return fit_sample(sample, options)
        return Fit.of(sample, options, solution)

    def final(self, terms: Terms) -> Fit:
        """Fit the terms that were chosen, with V estimated again if the first fit's was."""
        return (self.first.updated if self.first.maximum is None else fit_sample)(*self.step(terms))


def new_part(sample: Sample, scope: Variable) -> Variable:
    """Return `scope` less what the model already has, or None if that is all of it."""
    if isinstance(scope, (list, tuple)) and all(isinstance(term, str) for term in scope):
        scope = " + ".join(scope) or None
    if isinstance(scope, Mapping):
        return {name: v for name, v in scope.items() if name not in sample.names} or None
    if isinstance(scope, pd.DataFrame) and not isinstance(scope.columns, pd.RangeIndex):
        scope = scope.loc[:, [name not in sample.names for name in scope.columns]]
        return scope if scope.shape[1] else None
    if not isinstance(scope, str):
        return scope
    if sample.design is None:
        new = [name for name in map(str.strip, scope.split("+")) if name not in sample.names]
    else:
        new = sample.design.lacking(scope)
    return " + ".join(new) or None


def _factors(sample: Sample) -> dict[Hashable, frozenset[Hashable]]:
    if sample.design is None:
        return {name: frozenset([name]) for name in sample.names}
    factors = sample.design.factors
    return {term: factors[term] for term in sample.design.terms}

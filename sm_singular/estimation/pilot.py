"""What the fit under a provisional V tells a family that sets up its search."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from ..core.reduced import CANCELLED
from ..covariance.dense.pairwise import Grouping
from ..families.base import AnyFamily, F
from ..families.space import Space, Strata
from ..linalg.arrays import Floats, Ints
from ..tolerances import PRINTED_MISFIT
from .evaluation.choice import evaluator_for
from .evaluation.strata import StratumProblem, by_stratum
from .problem import Evaluator, Problem
from .relations import starting_root


@dataclass(frozen=True, eq=False)
class PilotFit:
    """A problem as a family's `Pilot`, which documents the members."""

    problem: Problem
    is_whole: bool = True
    _evaluators: dict[object, Evaluator] = field(default_factory=dict)

    @property
    def residuals(self) -> Floats:
        return self.problem.data[:, -1]

    @property
    def rank(self) -> int:
        return self.problem.fit.rank_V

    @property
    def n_coefficients(self) -> int:
        return self.problem.fit.n_free

    def for_part(self) -> "PilotFit":
        return replace(self, is_whole=False)

    def for_stratum(self, rows: Ints, whole: Callable[[AnyFamily], AnyFamily]) -> "PilotFit":
        own = StratumProblem.within(self.problem, rows)
        return StratumPilot(own, self.is_whole, parent=self, rows=rows, whole=whole)

    def scale_under(self, family: AnyFamily) -> float:
        found = self.problem.evaluate(family.covariance(self.problem.variables))
        return found.triangle[-1, -1] ** 2 / self.problem.fit.df_resid if found else 1.0

    def evaluator(self, space: Space[F], arranged: object) -> Evaluator:
        """Return that of a space, which is made only once."""
        if space in self._evaluators:
            return self._evaluators[space]
        if isinstance(space.structure, Strata) and self.problem.has_all_columns:
            found = by_stratum(self.problem, space.structure)
        else:
            found = evaluator_for(self.problem, cast(Space[AnyFamily], space), arranged)
        return self._evaluators.setdefault(space, found)

    def share_left(self, space: Space[F], arranged: object, family: F) -> float:
        found = self.evaluator(space, arranged)(space.locate(family))
        return found.triangle[-1, -1] ** 2 / np.square(self.residuals).sum() if found else 0.0

    def meets_relations(self, family: AnyFamily, printed: bool) -> bool:
        problem, smaller = self.problem, self.problem.under(family)
        if not smaller.sample.table.reduced.keys([CANCELLED]):
            # A known variance of 0 is no relation between rows, whether in a column or in a matrix.
            return False
        allowed = PRINTED_MISFIT * problem.sample.reduced.moments.std if printed else 0.0
        return smaller.fit.df_resid < problem.fit.df_resid and smaller.solution.misfit <= allowed

    def block_root(
        self, grouping: Grouping, title: str, refusal: str, under: Callable[[Floats], AnyFamily]
    ) -> Floats:
        whole = under if self.is_whole else None
        return starting_root(self.problem, slice(None), grouping, title, refusal, whole)


@dataclass(frozen=True, eq=False, kw_only=True)
class StratumPilot(PilotFit):
    """The same fit on some rows. The coefficients are common, so all rows judge a relation."""

    parent: PilotFit
    rows: Ints
    whole: Callable[[AnyFamily], AnyFamily]

    def scale_under(self, family: AnyFamily) -> float:
        # A stratum's variances stay in the data's units.
        return 1.0

    def meets_relations(self, family: AnyFamily, printed: bool) -> bool:
        return self.parent.meets_relations(self.whole(family), printed)

    def block_root(
        self, grouping: Grouping, title: str, refusal: str, under: Callable[[Floats], AnyFamily]
    ) -> Floats:
        whole = (lambda block: self.whole(under(block))) if self.is_whole else None
        return starting_root(self.parent.problem, self.rows, grouping, title, refusal, whole)

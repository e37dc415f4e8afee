"""What the fit under a provisional V tells a family that sets up its search."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from ..core.reduced import CANCELLED
from ..covariance.dense.pairwise import Grouping
from ..families.base import AnyFamily, F
from ..families.space import Space
from ..linalg.arrays import Floats
from ..tolerances import PRINTED_MISFIT
from .evaluation.choice import evaluator_for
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

    def scale_under(self, family: AnyFamily) -> float:
        found = self.problem.evaluate(family.covariance(self.problem.variables))
        return found.triangle[-1, -1] ** 2 / self.problem.fit.df_resid if found else 1.0

    def evaluator(self, space: Space[F], arranged: object) -> Evaluator:
        """Return that of a space, which is made only once."""
        if space not in self._evaluators:
            self._evaluators[space] = evaluator_for(
                self.problem, cast(Space[AnyFamily], space), arranged
            )
        return self._evaluators[space]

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
        return starting_root(self.problem, grouping, title, refusal, whole)

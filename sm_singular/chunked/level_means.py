"""One absorbed factor in chunks.

All that some rows say of a level's effect is one row: their mean, with the variance of that. The
rest goes to the reduced model. Where a level comes again, its two means are swept like any rows.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from ..absorb.absorbed import Absorbed
from ..absorb.dummies import Dummies
from ..absorb.elimination import Ranks
from ..absorb.sweeping import sweep
from ..absorb.swept import Swept
from ..core.augmented import ENDOG, EXOG
from ..core.reduced import Reduced, merge
from ..covariance.dense.blockwise import Blockwise
from ..errors import InvalidCovarianceError
from ..linalg.arrays import Floats, State
from ..messages import listing
from ..sample.absorbed_levels import Columns, parts_of
from ..sample.absorbing import AbsorbedFactors
from ..sample.row_groups import warn_of_two_types
from ..sample.sample import Sample
from ..store.table import Table


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """A row for each level, and the model of y and V alone. Its columns name the labels."""

    labels: pd.Index
    exog: Floats
    endog: Floats
    variances: Floats
    baseline: Reduced

    @classmethod
    def of(cls, table: Table, levels: pd.Index) -> tuple["LevelMeans", Swept]:
        """Return the means of a table's rows, which have these `levels`, and what they leave."""
        codes, labels = levels.factorize()
        labels = pd.Index(np.asarray(labels)) if labels.dtype == "category" else labels
        for pairs in () if table.is_diagonal else table.form().ties(codes):
            raise InvalidCovarianceError(
                f"V correlates the levels {listing(levels[pairs[0]])}, which cannot be absorbed "
                "without the rows. Give V groups that lie within the levels, or fit in memory."
            )
        swept = sweep(table, Dummies([codes], [len(labels)]))
        variances = swept.variances(sparse.identity(len(labels), format="csr"))
        variances[swept.null.getnnz(axis=1) > 0] = np.inf
        baseline = replace(table.reduced.select(np.arange(0)), evidence=None)
        rows = swept.coefficients[:, EXOG], swept.coefficients[:, ENDOG]
        return cls(pd.Index(labels).rename(levels.name), *rows, variances, baseline), swept

    @classmethod
    def of_sample(cls, sample: Sample) -> "LevelMeans | None":
        """Return the means that a sample without rows has kept, if any."""
        factors = sample.factors
        if factors is None or factors.summary is None or sample.absorbed is None:
            return None
        table, labels = factors.summary, factors.columns[0].rename((factors.sources or ())[0])
        return cls(labels, table.exog(), table.endog(), table.variances(), sample.absorbed.baseline)

    @property
    def columns(self) -> Columns:
        """The names of the factor's columns."""
        return cast(Columns, self.labels.name)

    def fields(self) -> State:
        """Return the fields of a `Sample` that stand for these means."""
        for labels in (len(self.columns) > 1 and parts_of(self.labels)) or [self.labels]:
            warn_of_two_types(labels, "absorb")
        ranks = Ranks(int(np.sum(self.variances < np.inf)), int(np.sum(self.variances == 0)))
        factors = AbsorbedFactors.of_means(self.labels, self.exog, self.endog, self.variances)
        return {"factors": factors, "absorbed": Absorbed(ranks, self.baseline, None)}

    def recoded(self, coding: Floats) -> "LevelMeans":
        """Return the means of the design ``[X 1] @ coding``."""
        return replace(self, exog=self.exog @ coding[:-1] + coding[-1])

    def merged(self, later: "LevelMeans") -> tuple["LevelMeans", Swept | None]:
        """Return the means of both sets of rows, and what lies between those of one level."""
        at = self.labels.get_indexer(later.labels)
        again, parts = at >= 0, ("exog", "endog", "variances")
        pairs = [(getattr(self, name), getattr(later, name)) for name in parts]
        whole, between = [np.concatenate([old, new[~again]]) for old, new in pairs], None
        if again.any():
            exog, endog, variances = (np.concatenate([a[at[again]], b[again]]) for a, b in pairs)
            table = Table.of(exog, endog, Blockwise.of_variances(variances))
            means, between = LevelMeans.of(table, pd.Index(np.tile(at[again], 2)))
            for values, name in zip(whole, parts, strict=True):
                values[at[again]] = getattr(means, name)
        labels = self.labels if again.all() else self.labels.append(later.labels[~again])
        baseline = merge([self.baseline, later.baseline])
        return LevelMeans(labels, whole[0], whole[1], whole[2], baseline), between

"""The estimate of a system's block, and the measures of fit that differ from one equation's."""

from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from ..aliases import Labelled, Values
from ..core.solution import Solution, solve
from ..covariance.dense.blockwise import Blockwise
from ..data.numbers import epsilon_of
from ..estimation.em.feasible import History, settled_block
from ..estimation.em.slots import Groups
from ..estimation.problem import Problem
from ..estimation.search import Search
from ..families.binding import naming_faults, report_doubt
from ..inference.estimated import Reported, Sensitivity, VEstimate
from ..inference.fit import Axis, AxisLabels, Fit
from ..inference.options import FitOptions, symmetric_argument
from ..linalg.arrays import Floats
from ..messages import listing
from ..sample.row_index import LABEL, RowIndex
from ..store.table import Table
from ..tolerances import EPS
from .serial import SerialSystem
from .stacking import SystemSample

# Printed shares are moved again, at most so often, until no variance changes by this share. They
# then move by less than that share of their last digit.
_PROJECTIONS, _SAME_VARIANCE = 10, 1e-4


def under_block(sample: SystemSample, block: Floats, eps: float = EPS) -> SystemSample:
    """Return the sample with another block."""
    if sample.serial is None:
        return SystemSample.cast(Groups(sample).sample(block, eps))
    return _under(sample, sample.serial.with_block(block))


def _under(sample: SystemSample, family: SerialSystem) -> SystemSample:
    return SystemSample.cast(Problem.of(sample, FitOptions()).under(family).sample)


def under_covariance_of(model: SystemSample, sample: SystemSample) -> SystemSample:
    """Return a sample under the V of a `model` of the same cells."""
    if model.serial is None and sample.serial is None:
        return under_block(sample, model.block, model.table.accuracy.eps)
    if model.n != sample.n:
        raise ValueError(
            f"The systems have {sample.n:,} and {model.n:,} cells. Fit both to the same rows."
        )
    own, rows = sample.table, model.row_index
    table = Table.of(own.exog(), own.endog(), model.table.form(), model.settings.tol)
    row_index = RowIndex.of(table.ids, rows.tags() | {LABEL: sample.row_index.labels}, rows.frame)
    return SystemSample.cast(sample.changed(table, row_index, default_V=model.default_V))


def serial_fit(sample: SystemSample, start: SystemSample, options: FitOptions, maxiter: int) -> Fit:
    """Estimate the block and the serial correlation, from a `start` without the latter.

    The estimate without it settles the exact relations, by the rules of any system.
    """
    assert sample.serial is not None
    first = settled_block(start, options)
    sample = _under(sample, sample.serial.with_block(first.matrix, first.root))
    plain = FitOptions(constraints=options.constraints, reml=False)
    for _ in range(_PROJECTIONS):
        before, maximum = sample.block, Search(sample, plain, maxiter).run()
        sample = SystemSample.cast(maximum.problem.sample)
        # Printed shares are moved in proportion to their variances, so a new block moves them anew.
        has_moved = not np.allclose(sample.block.diagonal(), before.diagonal(), _SAME_VARIANCE, 0)
        if not (maximum.problem.solution.misfit and has_moved and maximum.estimate.converged):
            break
    report_doubt(sample.table.doubt, sample.name_rows)
    return Fit.of(sample, options, estimate=maximum.estimate)


def under_start(sample: SystemSample, start: Values = None) -> SystemSample:
    """Return the sample under the block of the first step: by default, that of least squares.

    That step has no serial correlation.
    """
    sample, names = sample.independent(), sample.equations
    if start is None:
        # The iteration would reach a sum only in the limit, and take its rounding for an error.
        found = [each.levels for each in Groups(sample).sums() if each.is_certain]
        sums = np.array(found, float).reshape(len(found), len(names)).T
        block = np.eye(len(names)) - sums @ np.linalg.pinv(sums)
        return under_block(sample, (block + block.T) / 2)
    block = symmetric_argument(start, list(names), "start")
    eps = epsilon_of(start)
    block = block * np.eye(len(names)) if np.ndim(block) == 0 else block
    with naming_faults("start", lambda at: f"the equations {listing(names[i] for i in at)}"):
        Table.of(block, block[0], Blockwise.of_dense(block, eps), sample.settings.tol)
    return under_block(sample, block, eps)


def with_estimate(fit: Fit, history: History) -> Fit:
    """Return the fit that reports its block as V's parameters, with Wishart's standard errors."""
    names = SystemSample.cast(fit.sample).equations
    groups = Groups(fit.sample)
    block = groups.start
    present = groups.present.astype(float)
    i, j = np.triu_indices(len(names))
    reported = [
        Reported(f"var({names[a]})", block[a, a], 0.0)
        if a == b
        else Reported(f"cov({names[a]}, {names[b]})", block[a, b])
        for a, b in zip(i, j, strict=True)
    ]
    together = (present.T @ present)[i, j]
    errors = np.sqrt((block[i, i] * block[j, j] + block[i, j] ** 2) / together)
    rank = groups.start_rank()
    estimate = VEstimate(
        reported,
        errors,
        on_boundary=[
            f"var({name})" for name, v in zip(names, block.diagonal(), strict=True) if not v
        ],
        converged=history["converged"],
        iterations=history["iterations"],
        llf=fit.llf,
        count=rank * (rank + 1) // 2,
        divisor=fit.df_resid,
        size=fit.rank_V,
        # As is usual for a system, its tests take the block as known.
        sensitivity=Sensitivity(fit.solution.root, np.empty((0, 0, 0)), 0.0),
    )
    return replace(fit, estimate=estimate)


class SystemFit(Fit):
    """A fit whose baseline has a constant for each equation, as in McElroy's R-squared."""

    sample: SystemSample

    @classmethod
    def cast(cls, fit: Fit) -> "SystemFit":
        """Return the fit of a system as one of this class."""
        return cls(**{field.name: getattr(fit, field.name) for field in fields(fit)})

    def with_labels(self, values: np.ndarray, index: Axis, columns: Axis = None) -> Labelled:
        if isinstance(index, str) and index == "rows" and values.ndim == 1:
            return self.sample.widened(values)
        return super().with_labels(values, index, columns)

    def _axis(self, axis: Axis) -> AxisLabels:
        cells = isinstance(axis, str) and axis == "rows"
        return self.sample.cell_labels() if cells else super()._axis(axis)

    @property
    def constants(self) -> list[Floats]:
        """The coefficients of each equation's constant, if they all have one."""
        constant, owners = self.sample.constant, self.sample.design.owners
        if constant is None:
            return []
        return [constant * (owners == owner) for owner in np.unique(owners[constant != 0])]

    @cached_property
    def _means(self) -> Solution:
        coding = np.vstack([np.transpose(self.constants), np.zeros(len(self.constants))])
        return solve(self.sample.reduced.recode(coding))

    @property
    def centered_tss(self) -> float:
        """The least sum of squares about a constant for each equation."""
        if not self.constants:
            raise ValueError(
                "centered_tss needs a constant in every equation. Use uncentered_tss, or add them."
            )
        return np.float64(self._means.ssr)

    @property
    def mse_total(self) -> float:
        """The total sum of squares over its degrees of freedom."""
        df = self._means.df_resid if self.sample.k_constant else self.rank_V
        return self.tss / df if df > 0 else np.nan

    @property
    def df_model(self) -> float:
        """The degrees of freedom of the overall F test."""
        return float(self.overall.df)

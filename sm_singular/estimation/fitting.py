"""The fit of a sample at the estimate of V."""

from dataclasses import replace

from ..families.binding import report_doubt
from ..inference.fit import Fit
from ..inference.options import KENWARD_ROGER, FitOptions, check_maxiter
from ..messages import progress_bar
from ..sample.sample import Sample
from .kenward_roger import inflation_at
from .search import MAXITER, Search


def fit_sample(
    sample: Sample, options: FitOptions, maxiter: int = MAXITER, progress: bool = False
) -> Fit:
    """Fit a sample at the estimate of V's free parameters, if it has any.

    Where they have been estimated before, the search starts from those values.
    """
    check_maxiter(maxiter)
    if sample.family is None or not sample.family.is_estimated:
        return Fit.of(sample, options)
    with progress_bar(progress, None, " evaluations") as bar:
        tick = (lambda: None) if bar is None else bar.update
        maximum = Search(sample, options, maxiter, tick).run()
    fitted = maximum.problem.sample
    report_doubt(fitted.table.doubt, sample.name_rows)
    fit = Fit.of(fitted, options, estimate=maximum.estimate)
    if options.ddf != KENWARD_ROGER:
        return fit
    return replace(fit, estimate=replace(maximum.estimate, inflation=inflation_at(maximum, fit)))

"""`fit_chunks`: the fit of data that are read piece by piece."""

from .aliases import CovarianceLike, Data, Hypothesis, Selection, Values, Variable
from .chunked.iterables import Chunks
from .chunked.partitions import Partitions, is_dask_frame
from .chunked.streaming import Source, stream
from .core.reduced import Reduced
from .errors import RowsUnavailableError
from .families.binding import Covariance
from .formulas import capture_scope
from .inference.options import FitOptions
from .inference.robust.cov_types import FIXED_SCALE, NONROBUST, Keywords, read_cov_type
from .linalg.arrays import State
from .model import SingularGLS
from .regression_results import SingularGLSResultsWrapper
from .sample.sample import STREAMED, Sample, Settings


def fit_chunks(
    formula: str,
    chunks: Data,
    V: CovarianceLike = None,
    *,
    sigma: CovarianceLike = None,
    weights: Variable = None,
    absorb: Variable = None,
    missing: str = "drop",
    hasconst: bool | None = None,
    tol: float | None = None,
    on_inconsistent: str = "auto",
    relation_tol: float | None = None,
    drop_cols: Selection = None,
    eval_env: object = None,
    method: str = "ipm",
    U: Values = None,
    cov_type: str = "nonrobust",
    cov_kwds: Keywords | None = None,
    use_t: bool | None = None,
    constraints: Hypothesis = None,
    progress: bool = False,
) -> SingularGLSResultsWrapper:
    """Fit a formula to data that come in chunks, holding one chunk at a time.

    Parameters
    ----------
    formula : str
    chunks : iterable of DataFrame, or callable
        Such as ``pd.read_csv(path, chunksize=100_000)``. A formula with ``center()``, ``bs()``
        or the like must read the data twice, and so needs a list, another iterable that starts
        again, or a function that returns the chunks anew.
    V : float, str, BlockDiagonal or a description, optional
        A number, the name of a column of variances, or one shared block. The block's groups
        are named by a column, or else are consecutive rows; they may straddle chunks. Or
        `Variances`, or a description with `groups`, by the names of columns: each group's rows
        must then be adjacent, and may span any number of chunks.
    sigma, weights, missing, hasconst, tol, relation_tol, on_inconsistent : optional
        As for `SingularGLS`.
    drop_cols, eval_env : optional
        As for `SingularGLS.from_formula`.
    method, U, cov_type, cov_kwds, use_t : optional
        As for `SingularGLS.fit`. `cov_type` is "nonrobust" or "fixed scale".
    constraints : str, array_like or tuple, optional
        As for `SingularGLS.fit_constrained`.
    absorb : str or list, optional
        The column of one factor whose effects are absorbed, or ``[["region", "year"]]`` for the
        combinations of several. Memory then grows with its levels.
    progress : bool
        Whether to show a tqdm bar for each pass; needs the extra ``progress``.

    Returns
    -------
    SingularGLSResults
        Those of the fit in memory, less whatever needs the rows. Their ``model`` can be fitted
        again, with other options, without reading the data.

    Notes
    -----
    Rows are held in memory while a factor keeps bringing many new levels, and until all the levels
    of an `Unstructured` or a `Variances` have appeared, unless its values are labelled by level.

    A column gets the type that it would have if the file were read whole. If numbers come before
    text, the data are read again, so an iterator is refused unless the formula has only
    ``C(column)``. A chunk that turned "07" into 7 is noticed only if another keeps such a spelling.
    Levels that differ only in case, spacing or the like are refused, except within ``C()``.

    Your own function in the formula is evaluated again on rearranged rows, and refused if a value
    changes by over 1e-5 of their spread. That test sees only values that occur, and varies only a
    term's first eight variables. So ``x.ffill()`` passes until a row has a gap.

    The results keep some rows, also in saved files and after `remove_data`: those with the extreme
    values for that test and, for `on_inconsistent`, the 256 exact rows with the largest residuals
    and as many by leverage. If more than that tie for the worst, the misfit can be understated a
    little, so that one just above 1% warns where the fit in memory raises.

    Examples
    --------
    >>> import pandas as pd
    >>> from sm_singular import fit_chunks
    >>> data = pd.DataFrame({"y": [1, 3, 2, 5, 4], "x": range(5), "v": [0, 1, 1, 1, 1]})
    >>> fit_chunks("y ~ x", [data[:2], data[2:]], V="v").params.round(3).to_dict()
    {'Intercept': 1.0, 'x': 0.933}
    """
    settings = Settings(missing, hasconst, tol, on_inconsistent, relation_tol)
    covariance = Covariance.of(V, sigma, weights)
    # Whatever can be refused without the data is refused before the long wait for them.
    blank = Sample(Reduced(0), "", [], True, settings, None)
    FitOptions.of(blank, method, None if U is None else 1.0)
    keywords = {key: value for key, value in (cov_kwds or {}).items() if key != "use_t"}
    if read_cov_type(cov_type, keywords)[0] not in (NONROBUST, FIXED_SCALE):
        raise RowsUnavailableError(
            f"cov_type={cov_type!r} needs the rows, and the results will hold none: {STREAMED}. "
            "Use 'nonrobust' or 'fixed scale', or fit the data in memory."
        )
    source: Source
    if not is_dask_frame(chunks):
        source = Chunks(chunks, progress)
    elif progress:
        raise ValueError("progress is for an iterable of chunks. Use Dask's own progress bar.")
    else:
        source = Partitions(chunks)
    scope = capture_scope(eval_env, 1)
    model = SingularGLS._of(stream(formula, source, scope, covariance, settings, drop_cols, absorb))
    options: State = {"U": U, "cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
    if constraints is None:
        return model.fit(method, **options)
    return model.fit_constrained(constraints, method=method, **options)

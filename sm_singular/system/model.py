"""Seemingly unrelated regressions, whose errors may have a singular covariance."""

from collections.abc import Mapping
from functools import cached_property
from typing import NoReturn

from ..aliases import CovarianceLike, Data, Hypothesis, Selection, Values
from ..formulas import capture_scope
from ..inference.options import FitOptions
from ..inference.robust.cov_types import FIXED_SCALE, Keywords
from ..messages import keywords_of, refuse_keywords
from ..model import SingularGLS
from ..sample.sample import Sample, Settings
from .estimation import under_block, under_start
from .results import MAXITER, RTOL, SingularSURResults, SingularSURResultsWrapper
from .stacking import SystemData, SystemSample, read_system


class SingularSUR(SingularGLS):
    """A system of equations on wide data, whose errors are correlated within a row.

    Make it with `from_formula`. The covariance of a row's errors is estimated, and is singular
    where the responses add up, so no equation has to be left out.

    `endog`, `exog` and `V` are stacked, with a row for each equation of each wide row. `V` is that
    of the first step until the model is fitted; the results' model has the estimated one.

    Examples
    --------
    >>> from sm_singular import SingularSUR
    >>> data = {"x": range(1, 6), "a": [0.2, 0.4, 0.3, 0.6, 0.5], "b": [0.8, 0.6, 0.7, 0.4, 0.5]}
    >>> res = SingularSUR.from_formula({"a": "a ~ x", "b": "b ~ x"}, data).fit()
    >>> res.params.round(2).to_dict(), res.rank_V
    ({'a_Intercept': 0.16, 'a_x': 0.08, 'b_Intercept': 0.84, 'b_x': -0.08}, 5)
    """

    _sample: SystemSample

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError(
            "A system is made from formulas. Call SingularSUR.from_formula({'a': 'y1 ~ x', 'b': "
            "'y2 ~ x'}, data); for stacked arrays, use SingularGLS(...).iterative_fit()."
        )

    def _adopt(self, sample: Sample) -> None:
        super()._adopt(sample if isinstance(sample, SystemSample) else SystemSample.cast(sample))
        self.data = SystemData(self._sample)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: Mapping[str, str],
        data: Data = None,
        subset: Selection = None,
        *,
        serial: CovarianceLike = None,
        missing: str = "drop",
        tol: float | None = None,
        on_inconsistent: str = "auto",
        relation_tol: float | None = None,
        eval_env: object = None,
        **unknown: object,
    ) -> "SingularSUR":
        """Make a system from a formula for each equation.

        Parameters
        ----------
        formula : dict
            From each equation's name to its formula. The coefficient of ``x`` in the equation
            ``"k"`` is named ``k_x``.
        data : DataFrame or mapping, optional
            Wide: each row has the responses of all the equations.
        subset : array_like, optional
            The labels of the rows to fit, or a mask.
        serial : ARMA, optional
            One correlation in time for the errors of all the equations, such as
            ``ARMA(1, time="year")``, with ``groups`` for a panel. Its parameters are estimated
            with the block, unless they are given. A series has one row for each time.
        missing : {"drop", "raise", "none"}
            "drop" leaves a row out of just those equations for which it lacks a value.
        tol : float, optional
            The size up to which an eigenvalue of the block, scaled to a unit diagonal, counts as
            zero. By default, responses that add up to within their last digits do so exactly.
        on_inconsistent, relation_tol, eval_env : optional
            As for `SingularGLS.from_formula`.

        Returns
        -------
        SingularSUR
        """
        refuse_keywords(unknown, keywords_of(SingularSUR.from_formula), "SingularSUR.from_formula")
        settings = Settings(missing, None, tol, on_inconsistent, relation_tol)
        sample = read_system(formula, data, capture_scope(eval_env, 1), subset, settings, serial)
        start = under_start(sample)
        return cls._of(start if serial is None else under_block(sample, start.block))

    def fit(  # type: ignore[override]
        self,
        method: str = "ipm",
        *,
        maxiter: int = MAXITER,
        rtol: float = RTOL,
        start: Values = None,
        constraints: Hypothesis = None,
        U: Values = None,
        cov_type: str = FIXED_SCALE,
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        reml: bool = False,
        **unknown: object,
    ) -> SingularSURResultsWrapper:
        """Estimate the coefficients and the block together, by maximum likelihood.

        Parameters
        ----------
        maxiter : int
            The most times that the block is estimated; 1 gives the two-step estimator. Under
            ``serial``, the most steps of the search, which has no use for `rtol`.
        rtol : float
            The block has settled when no entry moves by more than this share of the product
            of its two standard deviations.
        start : array_like, optional
            The block of the first step, whose exact relations are kept. By default that step is
            least squares, in which responses that add up do so exactly.
        constraints : str, array_like or tuple, optional
            Exact restrictions, which may span the equations. As for `t_test`: a string such as
            ``"k_pl = l_pk"``, or ``(R, c)``.
        cov_type : str
            "fixed scale" takes the block as the errors' covariance, as is usual for a system.
            "nonrobust" corrects it for the degrees of freedom, and gives t and F tests. "cluster"
            takes ``groups`` for the wide rows. "HAC" takes ``maxlags``, and ``time`` unless the
            rows are in its order.
        reml : bool
            Must be False.
        method, U, cov_kwds, use_t : optional
            As for `SingularGLS.fit`.

        Returns
        -------
        SingularSURResults

        Raises
        ------
        ValueError
            If the block turns singular and there are too few rows to show that this is more than
            an accident.

        Warns
        -----
        ConvergenceWarning
            If the block has not settled, unless `maxiter` is 1; or if the likelihood has another
            maximum that is nearly as high, and moves a coefficient by over its standard error.
        InconsistencyWarning
            If printed responses were moved so as to add up.
        """
        refuse_keywords(unknown, keywords_of(SingularSUR.fit), "SingularSUR's fit")
        if reml:
            raise ValueError(
                "A system's block is estimated by ML. Leave reml out; cov_type='nonrobust' "
                "corrects the standard errors for the degrees of freedom."
            )
        sample = under_start(self._sample, start)
        options = FitOptions.of(sample, method, U, cov_type, cov_kwds, use_t, False, "residual")
        if constraints is not None:
            options = options.with_constraints(constraints, self.exog_names)
        return SingularSURResults._estimated(self, sample, options, maxiter, rtol)

    def fit_constrained(
        self, constraints: Hypothesis, **fit_kw: Values
    ) -> SingularSURResultsWrapper:
        return self.fit(constraints=constraints, **fit_kw)

    def iterative_fit(
        self, maxiter: int = MAXITER, rtol: float = RTOL, **fit_kw: Values
    ) -> SingularSURResultsWrapper:
        """Return `fit`, which iterates by itself."""
        return self.fit(maxiter=maxiter, rtol=rtol, **fit_kw)

    def fit_regularized(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse: the block would not be estimated."""
        raise NotImplementedError(
            "fit_regularized would not estimate the block. fit().ble(W) gives ridge estimates."
        )

    @cached_property
    def _fitted(self) -> SingularSURResults:
        return SingularSURResults._of(self, FitOptions())

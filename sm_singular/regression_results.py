"""The results class, put together from its parts, and its pandas wrapper."""

from typing import Any, ClassVar

from .compat.summary import SummaryMethods
from .diagnostics.methods import DiagnosticMethods
from .estimators.methods import EstimatorMethods
from .inference.inference import InferenceMethods, InferenceWrapper
from .persistence import copied_results, restore_results, results_state
from .updates.methods import UpdateMethods


class SingularGLSResults(
    SummaryMethods, DiagnosticMethods, EstimatorMethods, UpdateMethods, InferenceMethods
):
    """The fit of a `SingularGLS` model.

    Every member of statsmodels' ``RegressionResults`` is right for this model, or
    refuses with the reason. No update changes the results that it is called on.

    Attributes
    ----------
    params : ndarray or Series
        The solution of least norm. Its covariance without the scale, Rao's C4, is
        ``normalized_cov_params``.
    df_resid : float
        ``rank [X V] - rank X``.
    rank_exog, rank_V, rank_joint : int
        The ranks of X, V and ``[X V]``. Constraints count as exact rows.
    method : str
        "ipm" or "uls".
    last_update : UpdateRecord or None
        The step that led to these results.
    """

    def _wrapped(self) -> "SingularGLSResultsWrapper":
        return SingularGLSResultsWrapper(self)

    def __getstate__(self) -> dict[str, Any]:
        return results_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_results(self, state)

    def __deepcopy__(self, memo: Any = None) -> "SingularGLSResults":
        return copied_results(self)

    __copy__ = __deepcopy__


class SingularGLSResultsWrapper(InferenceWrapper):
    """`SingularGLSResults` with the data's labels on whatever has rows or columns."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **InferenceWrapper._wrap_attrs,
        "estimable": "columns",
    }

    def __getstate__(self) -> dict[str, Any]:
        return {"_results": self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._results = state["_results"]
        self.__doc__ = self._results.__doc__

    def __deepcopy__(self, memo: Any = None) -> "SingularGLSResultsWrapper":
        return copied_results(self._results)._wrapped()

    __copy__ = __deepcopy__

"""Generalized least squares for statsmodels, with a covariance and a design of any rank.

Importing the package adds ``glm_singular`` to ``statsmodels.formula.api``.
"""

import statsmodels.formula.api as _smf

from .alternatives.sufficiency import is_linearly_sufficient
from .anova import anova_lm, compare_fits
from .chunks import fit_chunks
from .conclusions.estimates import Estimates
from .errors import (
    InconsistencyWarning,
    InconsistentModelError,
    InvalidCovarianceError,
    NotEstimableError,
    RankWarning,
    RowsUnavailableError,
)
from .families.components.sum import Components, Grouped
from .families.correlations import entrywise as _entrywise  # noqa: F401  (it makes A * B known)
from .families.correlations.antedependence import Antedependence
from .families.correlations.arma import ARMA
from .families.correlations.exchangeable import Exchangeable
from .families.correlations.spatial import Spatial
from .families.correlations.toeplitz import Toeplitz
from .families.correlations.unstructured import Unstructured
from .families.fixed.block_diagonal import BlockDiagonal
from .families.fixed.kronecker import Kronecker
from .families.fixed.low_rank import LowRank
from .families.fixed.precision import Precision
from .families.parametric import Parameter, Parametric
from .families.stratified import Stratified
from .families.variances import Variances
from .limits import MatrixTooLargeError, options
from .model import SingularGLS
from .regression_results import SingularGLSResults, SingularGLSResultsWrapper
from .system import SingularSUR, SingularSURResults, SingularSURResultsWrapper
from .varying import (
    PartiallyVariantGLS,
    PartiallyVariantGLSResults,
    PartiallyVariantGLSResultsWrapper,
)

__version__ = "0.3.0"

# A bound method adds no frame, so formulas still see their caller's names.
glm_singular = _smf.glm_singular = SingularGLS.from_formula
if "glm_singular" not in _smf.__all__:
    _smf.__all__.append("glm_singular")

__all__ = [
    "ARMA",
    "Antedependence",
    "BlockDiagonal",
    "Components",
    "Estimates",
    "Exchangeable",
    "Grouped",
    "InconsistencyWarning",
    "InconsistentModelError",
    "InvalidCovarianceError",
    "Kronecker",
    "LowRank",
    "MatrixTooLargeError",
    "NotEstimableError",
    "Parameter",
    "Parametric",
    "PartiallyVariantGLS",
    "PartiallyVariantGLSResults",
    "PartiallyVariantGLSResultsWrapper",
    "Precision",
    "RankWarning",
    "RowsUnavailableError",
    "SingularGLS",
    "SingularGLSResults",
    "SingularGLSResultsWrapper",
    "SingularSUR",
    "SingularSURResults",
    "SingularSURResultsWrapper",
    "Spatial",
    "Stratified",
    "Toeplitz",
    "Unstructured",
    "Variances",
    "anova_lm",
    "compare_fits",
    "fit_chunks",
    "glm_singular",
    "is_linearly_sufficient",
    "options",
]

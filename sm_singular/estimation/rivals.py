"""The warning that the likelihood has a second maximum, which tells another story."""

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..errors import warn
from ..inference.fit import Fit
from ..inference.uncertainty import standard_errors
from ..linalg.arrays import Floats
from ..messages import listing
from ..tolerances import NEARLY_AS_HIGH


def warn_of_rival(fit: Fit, params: Floats, loss: float) -> bool:
    """Warn if another maximum is nearly as high, and moves a coefficient by over its error.

    `fit` is at the highest maximum. The other has the coefficients `params`, and an llf that is
    lower by `loss`. Return whether there was a warning, so that several rivals give only one.
    """
    if loss > NEARLY_AS_HIGH:
        return False
    errors = standard_errors(fit)
    # Exact coefficients differ only by rounding. Those that are not estimable have NaN.
    shifts = np.abs(params - fit.params) / np.where(errors > 0, errors, np.inf)
    if not (shifts > 1).any():
        return False
    worst = int(shifts.argmax())
    warn(
        f"The likelihood has another maximum, whose llf differs by only {abs(loss):.2g}. "
        f"There {listing([fit.names[worst]])} is {params[worst]:.6g}, and here it is "
        f"{fit.params[worst]:.6g} with a standard error of {errors[worst]:.3g}. The errors leave "
        "out this doubt. Check the model for a missing regressor, or give V fewer free "
        "parameters.",
        ConvergenceWarning,
    )
    return True

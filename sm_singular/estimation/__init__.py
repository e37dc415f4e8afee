"""The estimation of V's free parameters by REML or ML. Start at `space.py` and `search.py`."""

# Importing these registers their descriptions with `space_of`.
from . import components, correlations, unstructured, variances  # noqa: F401

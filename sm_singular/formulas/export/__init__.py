"""A design in its engine's own class, which statsmodels and users read."""

from ..engines.base import Computed
from ..matrix import ColumnLayout
from .patsy import design_info


def engine_spec(layout: ColumnLayout) -> Computed:
    """Return a patsy ``DesignInfo`` or a formulaic ``ModelSpec``."""
    if layout.engine.key == "patsy":
        return design_info(layout)
    # formulaic is installed only with statsmodels 0.15 and later.
    from .formulaic import model_spec

    return model_spec(layout)

"""Choose between the formula engines."""

from functools import cache

import statsmodels.formula

from ...limits import MatrixTooLargeError
from .base import Engine, Parsed
from .patsy import PatsyEngine


@cache
def engine_for(key: str) -> Engine:
    """The engine whose ``key`` this is."""
    name, _, ordering = key.partition(":")
    if name == "patsy":
        return PatsyEngine()
    # formulaic is installed only with statsmodels 0.15 and later.
    from .formulaic import FormulaicEngine

    return FormulaicEngine(ordering)


def current_engine() -> Engine:
    """The engine that statsmodels would use now."""
    options = getattr(statsmodels.formula, "options", None)
    if options is None or options.formula_engine == "patsy":
        return engine_for("patsy")
    return engine_for(f"formulaic:{options.ordering}")


def parse_terms_anyhow(terms: str) -> Parsed:
    """Parse terms meant for a design whose engine is not known, only to see what they use."""
    try:
        return engine_for("patsy").parse_terms(terms)
    except MatrixTooLargeError:
        raise
    except ValueError as error:
        try:
            return engine_for("formulaic:legacy").parse_terms(terms)
        except (ImportError, ValueError) as other:
            raise (other if isinstance(other, MatrixTooLargeError) else error) from None

"""Where this package depends on statsmodels' private parts, for want of a public route.

Each use has its reason here, and a test in tests/compat that fails if statsmodels changes.
"""

import sys
import traceback


def called_by_anova_lm() -> bool:
    """Say whether statsmodels' ``anova_lm`` is among the callers.

    Its types 2 and 3 take a term's number of columns for the degrees of freedom, and discard
    those that `f_test` returns. It reads no member that a user's own F test would not, so only
    the stack shows when to refuse.
    """
    names = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe()))
    return "statsmodels.stats.anova" in names

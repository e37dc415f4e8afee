"""The columns of ``[X 1 y]``, the form in which rows are stored, transformed and reduced.

The column of ones serves the total sum of squares, the search for a constant, and an
offset in y.
"""

from typing import Final

EXOG: Final = slice(None, -2)
ONES: Final = -2
ENDOG: Final = -1
EXOG_ONES: Final = slice(None, -1)
ONES_ENDOG: Final = slice(-2, None)

#: The number of columns that follow those of X.
AFTER_EXOG: Final = 2

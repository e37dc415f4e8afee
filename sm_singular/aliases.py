"""Names for the kinds of input that users give.

Input is checked where it is read, so these say what is meant and do not restrict it.
"""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

#: Numbers with or without labels: nested lists, an array, or a pandas or polars object.
Values: TypeAlias = Any

#: A DataFrame, or a mapping from names to columns.
Data: TypeAlias = Any

#: `Values` with an entry for each row, or the name of a column or of an index level.
Variable: TypeAlias = Any

#: V in any of the forms that `SingularGLS` takes.
CovarianceLike: TypeAlias = Any

#: Linear functions of the coefficients, as `t_test` takes them: text, a matrix or a tuple.
Hypothesis: TypeAlias = Any

#: Some rows or columns: labels, positions, a slice or a mask.
Selection: TypeAlias = Any

#: The name of a column or the label of a row: mostly text, but anything that pandas allows.
Label: TypeAlias = Any

#: The names of columns, which need not be text.
Names: TypeAlias = Sequence[Hashable]

#: An array, or a pandas object where the data had labels.
Labelled: TypeAlias = Any

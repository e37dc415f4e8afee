"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]

#: Builtins and NumPy arrays under fixed keys, as they are written into saved results.
State: TypeAlias = dict[str, Any]


def any_in_rows(a: NDArray[Any]) -> Flags:
    """Say for each row of a matrix whether any entry is nonzero."""
    return np.asarray(a.any(axis=1))

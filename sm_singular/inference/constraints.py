"""Read linear constraints on the coefficients, in the forms that ``t_test`` takes."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.constraint import linear_constraint
from scipy import sparse

from ..aliases import Hypothesis, Names, Selection, Values
from ..linalg.arrays import Floats
from ..messages import listing, suggestion

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

# The signs of an inequality, but not within a name such as I(x > 0) or age[T.<30].
_INEQUALITY = re.compile(r"^[^([]*[<>\u2264\u2265\u2260]|^[^([]*!$")


def parse_constraints(constraints: Hypothesis, labels: Names) -> tuple[Floats, Floats]:
    """Return R and q of ``R @ params == q``, alike under every formula engine.

    `constraints` are equations such as ``"a = b, 2 * c = 1"``, in which a name may be put in
    backticks; a dict of values by name or position; the matrix R, which may be sparse; or the pair
    ``(R, q)``. A DataFrame or Series that has the coefficients' `labels` is matched by them.
    """
    names = [str(name) for name in labels]
    right: Any
    if isinstance(constraints, str):
        constraints = [constraints]
    if isinstance(constraints, np.ndarray) and constraints.dtype.kind == "U":
        constraints = constraints.tolist()
    if isinstance(constraints, list | tuple) and any(isinstance(c, str) for c in constraints):
        if not all(isinstance(each, str) for each in constraints):
            raise ValueError(f"Constraints must be all strings or all numbers; got {constraints}.")
        parsed = [_from_string(text, names) for text in constraints]
        left, right = (np.concatenate(side) for side in zip(*parsed, strict=True))
    elif isinstance(constraints, Mapping) and not sparse.issparse(constraints):
        left = np.eye(len(names))[[_position(key, names) for key in constraints]]
        right = list(constraints.values())
    elif isinstance(constraints, tuple):
        if len(constraints) != 2:
            raise ValueError(f"A tuple must be (R, q); got {len(constraints)} items.")
        left, right = constraints
    elif hasattr(constraints, "coefs"):
        left, right = constraints.coefs, constraints.constants
    elif hasattr(constraints, "constraint_matrix"):
        left, right = constraints.constraint_matrix, constraints.constraint_values
    else:
        left, right = constraints, 0.0

    R = np.atleast_2d(_finite(_by_label(left, names), "R"))
    if R.size == 0 and (names or not len(R)):
        raise ValueError("There are no constraints; give at least one.")
    if R.ndim != 2 or R.shape[1] != len(names):
        raise ValueError(
            f"R must have a column for each of the {len(names)} coefficients; got shape {R.shape}."
        )
    q = _finite(0.0 if right is None else right, "q")
    if q.size != 1 and np.squeeze(q).shape != (len(R),):
        raise ValueError(f"q must have a value for each of the {len(R)} rows of R; got {q.shape}.")
    return R, np.broadcast_to(q.ravel(), len(R)).copy()


def _finite(values: Values, what: str) -> Floats:
    try:
        array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
        converted = None if array.dtype.kind == "c" else array.astype(float)
    except (TypeError, ValueError):
        converted = None
    if converted is None or not np.isfinite(converted).all():
        raise ValueError(f"The constraints' {what} must be finite real numbers; got {values!r}.")
    return converted


def _by_label(matrix: Values, names: list[str]) -> Values:
    table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not isinstance(table, pd.DataFrame) or not any(label in names for label in table.columns):
        return matrix
    if table.columns.tolist() == names:
        return table
    return _finite(table, "R") @ np.eye(len(names))[[_position(str(c), names) for c in table]]


def _position(key: Selection, names: list[str]) -> int:
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key)
    if names.count(key) > 1:
        raise ValueError(f"Several coefficients are named {key!r}. Use a matrix of constraints.")
    if key not in names:
        hint = suggestion(str(key), names) or f" The coefficients are {listing(names)}."
        raise ValueError(f"The constraint refers to {key!r}, which is not a coefficient.{hint}")
    return names.index(key)


def _from_string(text: str, names: list[str]) -> tuple[Floats, Floats]:
    """Hand the arithmetic to patsy, with names of any spelling replaced by simple ones."""
    # The longest name wins, and one that ends in a letter or digit must end the word.
    known = "|".join(
        re.escape(name) + (r"(?![\w.])" if re.match(r"\w", name[-1]) else "")
        for name in sorted(filter(str.strip, names), key=len, reverse=True)
    )
    token = re.compile(
        rf"(?P<name>{known or '(?!)'})|`(?P<quoted>[^`]*)`|(?P<other>{_NUMBER}(?![\w.])|[-+*/=,()])"
        r"|(?P<unknown>[^\s+*/=,()-]+(?:\([^=]*?\)[^\s+*/=,()-]*)?)"
    )
    pieces = []
    for found in token.finditer(text):
        if found["name"] and re.fullmatch(_NUMBER, found[0]):
            raise ValueError(
                f"In the constraint {text!r}, {found[0]} could be a number or a coefficient. Write "
                f"`{found[0]}` for the coefficient, or spell the number another way."
            )
        if found["unknown"] and _INEQUALITY.search(found[0]):
            raise ValueError(
                f"{text!r} is an inequality, and constraints and hypotheses must be equations. "
                "To impose one bound, fit without it, and constrain with '=' if the estimate "
                "violates it. For a one-sided test, use the sign of the t statistic under '='."
            )
        name = found[0] if found["quoted"] is None else found["quoted"]
        pieces.append(found["other"] or f"b{_position(name, names)}_")
    if not pieces:
        raise ValueError(f"The constraint {text!r} cannot be read: it is empty.")
    try:
        with np.errstate(all="ignore"):
            parsed = linear_constraint(" ".join(pieces), [f"b{j}_" for j in range(len(names))])
    except patsy.PatsyError as error:
        raise ValueError(f"The constraint {text!r} cannot be read: {error.message}.") from None
    return parsed.coefs, parsed.constants[:, 0]

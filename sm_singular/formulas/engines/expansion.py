"""Count the terms of a formula before its engine expands it.

``(a + b + ...) ** 9`` and ``a * b * c * ...`` are short to write, and an engine would work on them
for hours. Here a term is an integer with a bit for each factor, and the count stops at the limit.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import TypeVar

from ...limits import MatrixTooLargeError, check_columns

Node = TypeVar("Node")

_FEWER_TERMS = "Use fewer interactions"
# An engine takes about a minute to form this many products of terms, however many of them repeat.
_MOST_PRODUCTS = 5_000_000


def check_expansion(
    root: Node, read: Callable[[Node], tuple[str, Sequence[Node]]], power_at_once: bool
) -> None:
    """Refuse a formula with too many terms.

    `read` returns a node's operator and operands, or a factor's code and none. With
    `power_at_once`, the engine lists all the k-fold products of a power, repeats included.
    """
    # A long sum is a deep tree, so it is walked without recursion.
    pending, nodes = [root], []
    while pending:
        nodes.append(read(pending.pop()))
        pending += nodes[-1][1]
    bits: dict[str, int] = {}
    stack: list[set[int]] = []
    for symbol, operands in reversed(nodes):
        if not operands:
            stack.append({0 if symbol.isdecimal() else 1 << bits.setdefault(symbol, len(bits))})
        elif len(operands) == 2:
            right, left = stack.pop(), stack.pop()
            if symbol in ("**", "^"):
                exponent = read(operands[1])[0]
                power = int(exponent) if exponent.isdecimal() else 1
                stack.append(_power(left, power))
                if power_at_once:
                    _check_products(len(left) ** min(power, 64))
            else:
                stack.append(_combine(symbol, left, right))


def _combine(symbol: str, left: set[int], right: set[int]) -> set[int]:
    if symbol == "-":
        return left - right
    if symbol == ":":
        return _product(left, right)
    if symbol in ("/", "in"):
        outer, inner = (left, right) if symbol == "/" else (right, left)
        left, right = outer, _product({reduce(or_, outer, 0)}, inner)
    elif symbol == "*":
        right |= _product(left, right)
    left |= right
    return _checked(left)


def _power(terms: set[int], power: int) -> set[int]:
    result = terms
    for _ in range(1, min(power, len(terms))):
        result = _product(terms, result)
    return result


def _product(left: set[int], right: set[int]) -> set[int]:
    terms: set[int] = set()
    for done, term in enumerate(left, 1):
        terms.update(term | other for other in right)
        _checked(terms)
        _check_products(done * len(right))
    return terms


def _checked(terms: set[int]) -> set[int]:
    check_columns(len(terms), f"The formula expands to {len(terms):,} terms or more", _FEWER_TERMS)
    return terms


def _check_products(count: int) -> None:
    if count > _MOST_PRODUCTS:
        raise MatrixTooLargeError(
            f"The formula expands to more than {_MOST_PRODUCTS:,} terms before those that repeat "
            f"are removed. {_FEWER_TERMS}, or write them out."
        )

"""The reduced model: a few triangles that stand for any number of rows.

A form of V turns the rows ``[X 1 y]`` into noisy rows, with independent unit errors,
and exact rows, with none. An orthogonal transformation of either kind changes no
estimate, so each shrinks to a triangle, and the triangles of uncorrelated data merge.
The column of ones serves the total sum of squares and the search for a constant.

Rows of very different weight stay in separate triangles, called tiers, until they are
solved: mixed any earlier, the light ones would be lost in the others' rounding.

A large offset in y would likewise bury its variation. So such a y is transformed and
compressed less the offset, and that column is kept beside each triangle.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import field
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import blas

from ..immutable import immutable, replaced
from ..linalg.arrays import Floats, Ints, State, extent
from ..linalg.triangles import column_norms, triangle
from ..tolerances import COLUMN_NOISE, OFFSET_SPREAD, RESPONSE_NOISE, TIER_BITS
from .augmented import AFTER_EXOG, ENDOG, EXOG_ONES, ONES, ONES_ENDOG
from .rounding.evidence import Deferred, Evidence

# The kinds of row. They are written into saved results, so the names are fixed.
WEIGHTED = "weighted"  # an uncorrelated row over its standard deviation
FIXED = "fixed"  # a row of variance zero
CONSTRAINT = "constraint"  # a restriction that the user imposed
WHITENED = "whitened"  # a noisy combination of correlated rows
CANCELLED = "cancelled"  # a combination of correlated rows whose errors cancel
SCALED = "scaled"  # a correlated row over its standard deviation; only for rank X
TOTAL = "total"  # [1 y] of correlated rows in the metric of V's Moore-Penrose inverse

NOISY = (WEIGHTED, WHITENED)
EXACT = (FIXED, CONSTRAINT, CANCELLED)
DESIGN = (WEIGHTED, FIXED, CONSTRAINT, SCALED)

# The fields of `Reduced` that are saved as they are.
_PLAIN_FIELDS = ("p", "triangles", "noise", "rank_V", "logpdet", "offset", "centred")

Key = tuple[str, int]
Numbers = TypeVar("Numbers", Floats, Ints)


class Moments(NamedTuple):
    """The number of responses, their mean and their centred sum of squares."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, y: Floats) -> "Moments":
        if len(y) == 0:
            return cls()
        if len(y) == 1:
            return cls(1, y.item())
        mean = float(np.add.reduce(y)) / len(y)
        centred = y - mean
        return cls(len(y), mean, blas.ddot(centred, centred))

    def merge(self, other: "Moments") -> "Moments":
        n = self.n + other.n
        if n == 0:
            return self
        step, share = other.mean - self.mean, other.n / n
        squares = self.squares + other.squares + step * step * self.n * share
        return Moments(n, self.mean + step * share, squares)

    @property
    def std(self) -> float:
        return (self.squares / max(self.n - 1, 1)) ** 0.5


@immutable
class Reduced:
    """A linearly sufficient summary of ``(y, X, V)`` that also carries the residual."""

    #: The number of columns of X.
    p: int
    #: Compressed rows ``[X 1 y]`` by kind and tier.
    triangles: Mapping[Key, Floats] = field(default_factory=dict)
    #: For each CANCELLED triangle, the length of each column's possible error.
    noise: Mapping[Key, Floats] = field(default_factory=dict)
    #: The number of noisy rows before compression.
    rank_V: int = 0
    #: The logarithm of the product of V's nonzero eigenvalues.
    logpdet: float = 0.0
    #: Of y, over the rows in the fit.
    moments: Moments = field(default_factory=Moments)
    #: Zero, or the response that is nearest to zero; see `offset_of`.
    offset: float = 0.0
    #: If there is an offset, the last column of each triangle for y less that offset.
    centred: Mapping[Key, Floats] = field(default_factory=dict)
    #: What the rows show of their rounding. Without it, X is trusted to its last digits.
    evidence: Deferred | None = None
    #: The strength below which an exact relation is rounding; None leaves it to the evidence.
    relation_tol: float | None = None

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self.moments.n

    def keys(self, kinds: Sequence[str]) -> list[Key]:
        """Return the keys of the triangles of some kinds, in a fixed order."""
        return sorted([key for key in self.triangles if key[0] in kinds])

    def rows(self, kinds: Sequence[str]) -> Floats:
        """Return the triangles of some kinds in one stack."""
        stack = [self.triangles[key] for key in self.keys(kinds)]
        return np.vstack(stack) if stack else np.empty((0, self.p + AFTER_EXOG))

    def noise_of(self, keys: Sequence[Key]) -> Floats:
        """Return the length of each column's possible error, a row for each key."""
        noise = np.empty((len(keys), self.p + AFTER_EXOG))
        for i, key in enumerate(keys):
            if key in self.noise:
                noise[i] = self.noise[key]
            else:
                noise[i] = column_norms(self.triangles[key]) * relative_noise(self.p + AFTER_EXOG)
        return noise

    def less(self, offset: float) -> "Reduced":
        """Return the model of ``y - offset``, which keeps the noise and the moments of y."""
        if not offset:
            return self
        triangles = {key: rows.copy() for key, rows in self.triangles.items()}
        for key, rows in triangles.items():
            start = self.centred[key] if self.offset else rows[:, ENDOG]
            rows[:, ENDOG] = start + (self.offset - offset) * rows[:, ONES]
        noise = {**self.noise, **{key: self.noise_of([key])[0] for key in self.keys(EXACT)}}
        return replaced(self, triangles=triangles, noise=noise, offset=0.0, centred={})

    def plus(self, offset: float) -> "Reduced":
        """Return the model of y, given this one of ``y - offset`` with y's noise and moments."""
        if not offset:
            return self
        triangles, centred = {}, {}
        for key, rows in self.triangles.items():
            triangles[key], centred[key] = rows.copy(), rows[:, ENDOG].copy()
            triangles[key][:, ENDOG] = centred[key] + offset * rows[:, ONES]
        return replaced(self, triangles=triangles, offset=offset, centred=centred)

    def totals(self) -> Floats:
        """Return a 2 by 2 triangle T with ``T'T = [1 y]' pinv(V) [1 y]``."""
        triangles = self.less(self.offset).triangles
        stack = [triangles[key][:, ONES_ENDOG] for key in self.keys((WEIGHTED, TOTAL))]
        totals = triangle(np.vstack([*stack, np.zeros((2, 2))]))
        totals[0, 1] += self.offset * totals[0, 0]
        return totals

    def select(self, columns: Ints) -> "Reduced":
        """Return the model with only these columns of X, in this order."""
        at = np.concatenate([columns, [self.p, self.p + 1]]).astype(np.intp)
        triangles = {k: t if k[0] == TOTAL else t[:, at] for k, t in self.triangles.items()}
        noise = {key: bound[at] for key, bound in self.noise.items()}
        evidence = self.evidence and self.evidence.select(at, self.p + AFTER_EXOG)
        return replaced(self, p=len(columns), triangles=triangles, noise=noise, evidence=evidence)

    def recode(self, coding: Floats) -> "Reduced":
        """Return the model whose design is ``[X 1] @ coding``."""
        p = coding.shape[1]
        full = np.zeros((self.p + AFTER_EXOG, p + AFTER_EXOG))
        full[EXOG_ONES, :p], full[ONES_ENDOG, ONES_ENDOG] = coding, np.eye(2)
        triangles = {k: t if k[0] == TOTAL else t @ full for k, t in self.triangles.items()}
        # Columns that cancel keep the noise of their terms.
        keys = [key for key in self.triangles if key[0] != TOTAL]
        noise = dict(zip(keys, self.noise_of(keys) @ np.abs(full), strict=True))
        evidence = self.evidence and self.evidence.recode(full)
        return replaced(self, p=p, triangles=triangles, noise=noise, evidence=evidence)

    def without_rows(self) -> "Reduced":
        """Return the model itself, once it has read all that it may need from the rows."""
        if self.evidence is not None:
            self.evidence()
        return self

    def to_state(self) -> State:
        state = {key: getattr(self, key) for key in _PLAIN_FIELDS}
        evidence = self.evidence and self.evidence().to_state()
        return {**state, "moments": tuple(self.moments), "evidence": evidence}

    @classmethod
    def from_state(cls, state: State) -> "Reduced":
        plain = {key: state[key] for key in _PLAIN_FIELDS}
        evidence = state["evidence"] and Deferred(Evidence.from_state(state["evidence"]))
        return cls(**plain, moments=Moments(*state["moments"]), evidence=evidence)


def merge(parts: Sequence[Reduced]) -> Reduced:
    """Return the reduced model of several uncorrelated sets of rows."""
    if len(parts) == 1:
        return parts[0]
    stacks: dict[Key, list[Floats]] = {}
    moments, rank, logpdet, offset = Moments(), 0, 0.0, 0.0
    if any(part.offset for part in parts):
        # The user's constraints are the same for any offset, since they have no column of ones.
        offsets = [each.offset for each in parts if any(k[0] != CONSTRAINT for k in each.triangles)]
        offset = _nearest_zero(min(offsets, default=0.0), max(offsets, default=0.0))
    for part in parts:
        moments = moments.merge(part.moments)
        rank, logpdet = rank + part.rank_V, logpdet + part.logpdet
        for key, rows in part.less(offset).triangles.items():
            stacks.setdefault(key, []).append(rows)
    triangles = {k: s[0] if len(s) == 1 else triangle(np.concatenate(s)) for k, s in stacks.items()}
    noise = {
        key: column_norms(np.concatenate([m.noise_of([key]) for m in parts if key in m.triangles]))
        for key in {key for part in parts for key in part.noise}
    }
    known = [part.evidence for part in parts if part.evidence is not None]
    complete = known and all(part.evidence or not part.nobs for part in parts)
    evidence = Deferred.merge(known) if complete else None
    tol = parts[0].relation_tol
    merged = Reduced(parts[0].p, triangles, noise, rank, logpdet, moments, 0.0, {}, evidence, tol)
    return merged.plus(offset)


def offset_of(y: Floats) -> float:
    """Return what to take from y before it is transformed: zero, unless most of y is near it.

    It is the entry nearest to zero, so that none grows. A mean would let one outlier of low
    weight round all the others away.
    """
    if len(y) == 0 or (y.item(0) > 0) != (y.item(-1) > 0):
        return 0.0
    if len(y) == 1:
        return y.item()
    offset = _nearest_zero(*extent(y))
    limit = offset * (1.0 + OFFSET_SPREAD)
    near = offset and np.count_nonzero(y < limit if offset > 0 else y > limit)
    return offset if 2 * near > len(y) else 0.0


def _nearest_zero(low: float, high: float) -> float:
    return min(max(low, 0.0), high)


def constraints(matrix: Floats, values: Floats) -> Reduced:
    """Return the restrictions ``matrix @ beta = values`` as a model with no rows."""
    rows = np.column_stack([matrix, np.zeros(len(matrix)), values])
    return Reduced(matrix.shape[1], compress(by_tier(CONSTRAINT, rows, own_tiers(matrix))))


@lru_cache(maxsize=16)
def relative_noise(width: int) -> Floats:
    """Return the relative error allowed in each column of ``[X 1 y]``."""
    noise = np.full(width, COLUMN_NOISE)
    noise[ENDOG] = RESPONSE_NOISE
    noise.flags.writeable = False
    return noise


def tiers_of(sizes: Floats) -> Ints:
    """Return the tier of each positive size; sizes that are all alike share one."""
    if sizes.size == 0:
        return np.zeros(sizes.shape, np.intp)
    tier = common_tier(*extent(sizes))
    if tier is None:
        return np.rint(np.log2(sizes) / TIER_BITS).astype(np.intp)
    return np.full(sizes.shape, tier)


def common_tier(least: float, greatest: float) -> int | None:
    """Return the tier of all the sizes between two, or None if those are far apart."""
    low, high = math.log2(least), math.log2(greatest)
    return round((low + high) / (2 * TIER_BITS)) if high - low <= TIER_BITS else None


def own_tiers(rows: Floats) -> Ints:
    """Return tiers for rows that V gives no unit, from their entries' geometric mean."""
    exponents = np.frexp(rows)[1].sum(axis=1) / np.maximum(np.count_nonzero(rows, axis=1), 1)
    return np.rint(exponents / TIER_BITS).astype(np.intp)


def by_tier(kind: str, rows: Numbers, tiers: Ints) -> Iterator[tuple[Key, Numbers]]:
    """Yield the rows of each tier under its key."""
    if len(tiers) == 0:
        return
    low, high = map(int, extent(tiers))
    if low == high:
        yield (kind, low), rows
        return
    for tier in (low + np.flatnonzero(np.bincount(tiers - low))).tolist():
        yield (kind, tier), rows.compress(tiers == tier, axis=0)


def compress(stacks: Iterable[tuple[Key, Floats]], overwrite: bool = False) -> dict[Key, Floats]:
    """Return the triangle of each stack of rows."""
    return {key: triangle(rows, overwrite) for key, rows in stacks}

"""The Kalman filter of an ARMA process that is observed without error, at any times.

The state has ``r = max(p, q + 1)`` entries, of which the first is the observation. Once row i
is seen, that entry is known and the others have the estimate ``b[i]``. With the transition F
over the time since the row before, and the gain K::

    predicted = F @ [y[i - 1], b[i - 1]]
    innovation = y[i] - predicted[0]
    b[i] = predicted[1:] + K * innovation

The gains do not depend on the data. Given them, b solves a banded triangular system, which
LAPACK does in one call. For AR(1), b is empty and the innovation is ``y[i] - rho**t y[i - 1]``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...linalg.arrays import STRIP_ROWS, Floats, Ints, slices
from ...tolerances import EPS

# Once the gains have settled, runs of this many rows share one matrix.
_STEADY_RUN = 16

# A filter that takes more rows than this to forget is run over all of them again.
_LONG_MEMORY = 10_000

# Rows in each of the runs whose gains are worked out side by side.
_RUN = 64


@dataclass(frozen=True, eq=False)
class Process:
    """A stationary ARMA process of unit variance, with statsmodels' signs."""

    ar: Floats
    ma: Floats

    @property
    def size(self) -> int:
        """The number of entries in the state."""
        return max(len(self.ar), len(self.ma) + 1)

    @cached_property
    def _doublings(self) -> list[tuple[Floats, Floats]]:
        """The transition and its error's covariance over 1, 2, 4, ... steps, until it is zero.

        Sums of covariances, unlike the stationary one less what is carried on, never cancel.
        """
        transition, loading = np.eye(self.size, k=1), np.eye(self.size)[0]
        transition[: len(self.ar), 0], loading[1 : len(self.ma) + 1] = self.ar, self.ma
        found = [(transition, np.outer(loading, loading))]
        while transition.any() and len(found) < 64:
            noise = found[-1][1] + transition @ found[-1][1] @ transition.T
            transition = transition @ transition
            transition *= np.abs(transition).max() > EPS**2
            found.append((transition, noise))
        return [(transition, noise / found[-1][1][0, 0]) for transition, noise in found]

    @property
    def stationary(self) -> Floats:
        """The covariance of the state."""
        return self._doublings[-1][1]

    def memory(self) -> int | None:
        """Return about how many rows a filter takes to forget, unless it takes very long."""
        roots = np.abs(np.roots(np.append(1.0, self.ma)))
        rate = np.minimum(roots, 1 / np.maximum(roots, EPS)).max(initial=EPS)
        steps = 1.5 * np.log(EPS) / np.log(min(max(rate, EPS), 1 - EPS))
        return int(steps) + 4 * self.size if steps < _LONG_MEMORY else None

    def over(self, gaps: Floats) -> tuple[Floats, Floats]:
        """Return the transition and its error's covariance over each gap, which may be infinite."""
        if self.size == 1:
            rho = float(self.ar.sum())
            finite = np.where(gaps < np.inf, gaps, 0.0)
            with np.errstate(divide="ignore", invalid="ignore"):
                noise = np.where(gaps > 0, -np.expm1(2 * gaps * np.log(abs(rho))), 0.0)
            return (rho**finite * (gaps < np.inf))[:, None, None], noise[:, None, None]
        steps = np.minimum(gaps, 2.0 ** min(len(self._doublings) - 1, 62)).astype(np.int64)
        transitions = np.tile(np.eye(self.size), (len(gaps), 1, 1))
        noises = np.zeros(transitions.shape)
        for bit, (transition, noise) in enumerate(self._doublings):
            at = np.flatnonzero(steps >> bit & 1)
            transitions[at] = transition @ transitions[at]
            noises[at] = transition @ noises[at] @ transition.T + noise
        return transitions, noises

    def correlations(self, lags: Floats) -> Floats:
        """Return the autocorrelation at each of some finite lags, none negative."""
        if self.size == 1:
            return float(self.ar.sum()) ** lags
        distinct, which = np.unique(lags, return_inverse=True)
        steps = np.minimum(distinct, 2.0 ** min(len(self._doublings) - 1, 62)).astype(np.int64)
        rows = np.tile(np.eye(1, self.size), (len(steps), 1))
        for bit in range(int(steps.max(initial=0)).bit_length()):
            rows = np.where(steps[:, None] >> bit & 1, rows @ self._doublings[bit][0], rows)
        return (rows @ self.stationary[0])[which].reshape(lags.shape)


class Filter(NamedTuple):
    """The filter of rows in the order of time."""

    #: F for each distinct gap. It is zero for the infinite gap before a group's first row.
    transitions: Floats
    #: The gap before each row.
    which: Ints
    #: These two: K for each row, and the standard deviation of its innovation.
    gains: Floats
    deviations: Floats

    @classmethod
    def of(cls, process: Process, gaps: Floats) -> "Filter":
        """Work out the gains of rows with these positive gaps before them."""
        transitions, noises, which = transitions_over(process, gaps)
        if process.size == 1:
            deviations = np.sqrt(noises[:, 0, 0])[which]
            return cls(transitions, which, np.empty((len(gaps), 0)), deviations)
        first = np.flatnonzero(gaps == np.inf)
        if len(transitions) == 2:
            # With one step throughout, only the distance from a group's start matters.
            since = np.arange(len(gaps))
            since -= np.repeat(first, np.diff(first, append=len(gaps)))
            length = min(int(since.max()) + 1, 4 * _RUN)
            start = _predictions(transitions, noises, np.eye(1, length, dtype=np.intp)[0])
            settled = np.abs(start[-_RUN:] - start[-1]).max() <= EPS * start[-1, 0]
            if settled or length > since.max():
                gains, deviations = start[:, 1:] / start[:, :1], np.sqrt(start[:, 0])
                own = (part.take(since, axis=0, mode="clip") for part in (gains, deviations))
                return cls(transitions, which, *own)
        columns = _predictions(transitions, noises, which)
        return cls(transitions, which, columns[:, 1:] / columns[:, :1], np.sqrt(columns[:, 0]))

    def take(self, rows: slice | Ints) -> "Filter":
        """Return the filter of some whole groups, or of a strip of rows."""
        return Filter(self.transitions, self.which[rows], self.gains[rows], self.deviations[rows])

    def _steps(self) -> tuple[Floats, Floats]:
        """Return what ``[y, b]`` of the row before adds to the prediction, and to the new b."""
        transitions = self.transitions.take(self.which, axis=0)
        return transitions[:, 0], transitions[:, 1:] - self.gains[:, :, None] * transitions[:, :1]

    def apply(self, a: Floats) -> Floats:
        """Return the innovations of the columns of `a`, with unit variance."""
        whole = np.empty_like(a, float)
        for part, rows in zip(slices(len(a), STRIP_ROWS), self.strips(a), strict=True):
            whole[part] = rows
        return whole

    def strips(self, a: Floats) -> Iterator[Floats]:
        """Yield those innovations some rows at a time."""
        size = self.gains.shape[1]
        last: Floats = np.zeros((a.shape[1], size))
        maps: dict[tuple[float, ...], Floats] = {}
        for part in slices(len(a), STRIP_ROWS):
            strip = self.take(part)
            y = a[part.start - 1 : part.stop] if part.start else np.vstack([a[:1], a[part]])
            if (key := strip._steady()) is None:
                innovations, last = strip._run(y.T, last)
            else:
                if key not in maps:
                    units = np.eye(size + 1 + _STEADY_RUN)
                    run = strip.take(slice(_STEADY_RUN))._run(units[:, size:], units[:, :size])
                    maps[key] = np.hstack(run)
                innovations, last = _repeated(maps[key], y.T, last)
            yield innovations.T

    def _run(self, y: Floats, last: Floats) -> tuple[Floats, Floats]:
        """Return the innovations and the last b of each series, given its b before these rows.

        The series are the rows of `y`, and start one observation early.
        """
        weights, carried = self._steps()
        # The recurrence needs each series in one piece, and all else is faster for that too.
        y = np.ascontiguousarray(y) if last.size else y
        before = y[:, :-1]
        left = before * -weights[:, 0]
        left += y[:, 1:]
        if last.size:
            added = np.empty((*left.shape, last.shape[1]))
            for j, own in enumerate(added.transpose(2, 0, 1)):
                np.multiply(left, self.gains[:, j].copy(), out=own)
                own += before * self.transitions[self.which, j + 1, 0]
            added[:, 0] += last @ carried[0, :, 1:].T
            b = recurrence(carried[:, :, 1:], added)
            left[:, 0] -= last @ weights[0, 1:]
            last = b[:, -1]
            for j, own in enumerate(b.transpose(2, 0, 1)):
                left[:, 1:] -= own[:, :-1] * weights[1:, j + 1].copy()
        left /= self.deviations
        return left, last

    def _steady(self) -> tuple[float, ...] | None:
        """Return the step that all rows share, if they make a full strip and have a state."""
        if len(self.which) < STRIP_ROWS or len(self.which) % _STEADY_RUN or not self.gains.size:
            return None
        parts = self.which[:, None], self.deviations[:, None], self.gains
        if any(np.count_nonzero(part[1:] != part[:-1]) for part in parts):
            return None
        return tuple(np.concatenate([part[0] for part in parts]).tolist())

    def adjoint(self, a: Floats) -> Floats:
        """Apply the transpose of `apply`."""
        weights, carried = self._steps()
        result = a / self.deviations[:, None]
        # Read before the next line overwrites it; empty if there is no state.
        added = -_of_next(weights[:, 1:, None] * result[:, None]).transpose(2, 0, 1)
        result[:-1] -= weights[1:, :1] * result[1:]
        if self.gains.size:
            b = recurrence(carried[:, :, 1:], added, backward=True)
            result += np.einsum("kij,ij->ik", b, self.gains)
            result += _of_next(np.einsum("kij,ij->ik", b, carried[:, :, 0]))
        return result

    def undo(self, a: Floats) -> Floats:
        """Return the series whose innovations are the columns of `a`."""
        loadings = np.column_stack([np.ones(len(a)), self.gains]) * self.deviations[:, None]
        return recurrence(self.transitions[self.which], a.T[:, :, None] * loadings)[:, :, 0].T

    def inverse_diagonal(self) -> Floats:
        """Return the squared length of each column of the map, in one backward pass."""
        weights, carried = self._steps()
        weights = weights / self.deviations[:, None]
        n, size = self.gains.shape
        own = np.column_stack([np.ones(n), self.gains])
        squares = self.deviations**-2 + np.einsum("ij,ij->i", _of_next(weights), own) ** 2
        if size:
            # What b[i] adds to the squares of all later rows is a quadratic form.
            steps, added = carried[:, :, 1:], weights[:, 1:, None] * weights[:, None, 1:]
            steps = np.einsum("iab,icd->iacbd", steps, steps).reshape(n, size**2, size**2)
            forms = recurrence(steps, _of_next(added).reshape(1, n, -1), backward=True)
            b = np.einsum("ijk,ik->ij", _of_next(carried), own)
            squares += np.einsum("ij,ijk,ik->i", b, _of_next(forms.reshape(n, size, size)), b)
        return squares

    def forgets(self, count: int) -> bool:
        """Say whether what came before the first row has no bearing on those after `count`."""
        steps = self.take(slice(1, count))._steps()[1][:, :, 1:]
        if steps.shape[1] == 0:
            return True
        added = np.zeros((steps.shape[1], *steps.shape[:2]))
        added[:, 0] = steps[0].T
        return bool(np.abs(recurrence(steps, added)[:, -1]).max() <= EPS)


def transitions_over(process: Process, gaps: Floats) -> tuple[Floats, Floats, Ints]:
    """Return `Process.over` the distinct gaps, in ascending order, and which one each gap is."""
    step, first = gaps.min(), gaps == np.inf
    if step < np.inf and (first | (gaps == step)).all():
        return *process.over(np.array([step, np.inf])), first.astype(np.intp)
    distinct, which = np.unique(gaps, return_inverse=True)
    return *process.over(distinct), which


def recurrence(steps: Floats, added: Floats, backward: bool = False) -> Floats:
    """Solve ``x[i] = steps[i] @ x[i - 1] + added[i]`` for each leading index of `added`.

    Backward, it is ``x[i] = steps[i + 1].T @ x[i + 1] + added[i]``.
    """
    count, n, size = added.shape
    band = np.zeros((n, size, 2 * size))
    for j in range(size):
        band[:-1, j, size - j : 2 * size - j] = -steps[1:, :, j]
    right, trans = added.reshape(count, n * size).T, "T" if backward else "N"
    if count:
        right = lapack.dtbtrs(band.reshape(n * size, -1).T, right, "L", trans, "U")[0]
    return right.T.reshape(added.shape)


def _repeated(run: Floats, y: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Do as `Filter._run` for a steady strip, by matrix products.

    The rows of `run` are what b, the observation before and `_STEADY_RUN` more add to their
    innovations and to the next b.
    """
    count, size = last.shape
    length = _STEADY_RUN
    inputs = np.zeros((count, y.shape[1] // length, len(run)))
    inputs[..., size] = y[:, :-1:length]
    inputs[..., size + 1 :] = y[:, 1:].reshape(count, -1, length)
    inputs[:, 0, :size] = last
    steps = np.broadcast_to(run[:size, length:].T, (inputs.shape[1], size, size))
    b = recurrence(steps, inputs @ run[:, length:])
    inputs[:, 1:, :size] = b[:, :-1]
    return (inputs @ run[:, :length]).reshape(count, -1), b[:, -1]


def _of_next(a: Floats) -> Floats:
    """Return for each row the entry of the next one, and zero for the last."""
    return np.concatenate([a[1:], np.zeros(a[:1].shape)])


def _predictions(transitions: Floats, noises: Floats, which: Ints) -> Floats:
    """Return the first column of the covariance of each row's predicted state.

    Riccati's recursion is not linear, so it is run for many runs of rows side by side. A run
    is repeated when the one before it ends elsewhere than was assumed, which soon stops, since
    a filter forgets its start.
    """
    n, size = len(which), transitions.shape[1]
    length = n if n <= 4 * _RUN else _RUN
    runs = np.resize(which, (-(-n // length), length))
    starts = np.zeros((len(runs) + 1, size - 1, size - 1))
    columns, at = np.empty((*runs.shape, size)), np.arange(len(runs))
    loadings = np.ascontiguousarray(transitions[:, :, 1:])
    steady = len(runs) == 1 and (which[1:] == which[-1]).all()
    while len(at):
        error = starts[at]
        for i, gaps in enumerate(runs[at].T):
            loading = loadings[gaps]
            predicted = loading @ error @ loading.transpose(0, 2, 1) + noises[gaps]
            columns[at, i] = first = predicted[:, 0]
            gains = first[:, 1:] / first[:, :1]
            error, before = predicted[:, 1:, 1:] - gains[:, :, None] * first[:, None, 1:], error
            if steady and i % 4 == 3 and np.abs(error - before).max() <= EPS * first[0, 0]:
                columns[0, i:] = first
                break
        moved = np.abs(error - starts[at + 1]).max(axis=(1, 2)) > 16 * EPS * first[:, 0]
        starts[at + 1] = error
        at = at[moved & (at + 1 < len(runs))] + 1
    return columns.reshape(-1, size)[:n]

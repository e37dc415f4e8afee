"""SuperLU's factors, each freed in the thread that made it.

SciPy keeps a list of SuperLU's memory for each thread, and never frees what another thread has
allocated (its issue 15921). Results outlive the threads of a pool, so their factors are made by
threads of ours, which last. There are as many of those as have ever been needed at once.
"""

import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Literal, TypeAlias

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

Ordering: TypeAlias = Literal["NATURAL", "COLAMD", "MMD_AT_PLUS_A"]

#: With this, and no threshold for pivoting, SuperLU takes its pivots from the diagonal.
SYMMETRIC = {"SymmetricMode": True}

# Such a queue may be written to while the garbage is being collected.
_Jobs: TypeAlias = SimpleQueue[Callable[[], object]]

_IDLE: list[_Jobs] = []
_FOR_MAIN_THREAD: _Jobs = SimpleQueue()

if hasattr(os, "register_at_fork"):
    # A forked process has none of its parent's other threads.
    os.register_at_fork(after_in_child=_IDLE.clear)


class SparseLU:
    """The holder of what ``splu`` returns. Nothing else may keep a reference to its `factor`."""

    def __init__(
        self,
        matrix: sparse.csc_matrix,
        ordering: Ordering = "COLAMD",
        relax: int | None = None,
        panel_size: int | None = None,
        definite: bool = False,
    ) -> None:
        held: list[SuperLU] = []
        self._held = held
        threshold, options = (0.0, SYMMETRIC) if definite else (None, {})

        def make() -> None:
            held.append(splu(matrix, ordering, threshold, relax, panel_size, options))

        jobs = _in_main_thread(make) if _is_main_thread() else _in_own_thread(make)
        weakref.finalize(self, _release, held, jobs).atexit = False

    @property
    def factor(self) -> SuperLU:
        """SciPy's object, for the moment."""
        return self._held[0]


def _is_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _release(held: list[SuperLU], jobs: _Jobs) -> None:
    if jobs is _FOR_MAIN_THREAD and _is_main_thread():
        held.clear()
    else:
        jobs.put(held.clear)


def _in_main_thread(job: Callable[[], None]) -> _Jobs:
    """Do a job, after those that other threads have left."""
    while not _FOR_MAIN_THREAD.empty():
        _FOR_MAIN_THREAD.get()()
    job()
    return _FOR_MAIN_THREAD


def _in_own_thread(job: Callable[[], object]) -> _Jobs:
    """Have one of our threads do a job, and return that thread's queue."""
    try:
        jobs = _IDLE.pop()
    except IndexError:
        jobs = SimpleQueue()
        threading.Thread(target=_work, args=(jobs,), name="SuperLU", daemon=True).start()
    done: Future[object] = Future()

    def reported() -> None:
        try:
            done.set_result(job())
        except Exception as error:
            done.set_exception(error)

    jobs.put(reported)
    try:
        done.result()
    finally:
        _IDLE.append(jobs)
    return jobs


def _work(jobs: _Jobs) -> None:
    while True:
        jobs.get()()

"""`save` and `load` for results and their wrappers."""

import copy
import os
import pickle
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from statsmodels.iolib.openfile import get_file_obj

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

# Protocol 5 copies no array, but NumPy 1 writes a name into it at which NumPy 2 warns.
_PROTOCOL = 4 if np.lib.NumpyVersion(np.__version__).major < 2 else 5


class Saved:
    """A mixin whose `save` never leaves a damaged file."""

    remove_data: Callable[[], None]

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save a pickle of the results. If that fails, they and any earlier file are unchanged.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Whether to forget the rows, in the file and in these results; see `remove_data`.
        """
        saved = copy.copy(self) if remove_data else self
        if remove_data:
            saved.remove_data()
        with _replacing(fname) as file:
            pickle.dump(saved, file, _PROTOCOL)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: File) -> "Saved":
        """Load what `save` has written. As with any pickle, load only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        Results
        """
        with get_file_obj(fname, "rb") as file:
            return _Unpickler(file).load()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        if not module.startswith("numpy.core"):
            return super().find_class(module, name)
        with warnings.catch_warnings():
            # NumPy 2 keeps these names for old files, and yet warns of them.
            warnings.simplefilter("ignore", DeprecationWarning)
            return super().find_class(module, name)


@contextmanager
def _replacing(fname: File) -> Iterator[IO[bytes]]:
    """Write beside a file, and put that in its place only when it is complete."""
    path = Path(os.path.realpath(fname)) if isinstance(fname, (str, os.PathLike)) else None
    if path is None or not _can_replace(path):
        with get_file_obj(fname, "wb") as file:
            yield file
        return
    beside = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with beside.open("xb") as file:
            if path.exists():
                shutil.copymode(path, beside)
            yield file
            file.flush()
            os.fsync(file.fileno())
        beside.replace(path)
    finally:
        beside.unlink(missing_ok=True)


def _can_replace(path: Path) -> bool:
    """A pipe or a device is written in place, and a read-only file gets the system's error."""
    is_file = not path.exists() or (path.is_file() and os.access(path, os.W_OK))
    return is_file and os.access(path.parent, os.W_OK)

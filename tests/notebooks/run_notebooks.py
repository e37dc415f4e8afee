"""Execute the notebooks afresh, and fail if any cell raises or lets a warning through.

python tests/notebooks/run_notebooks.py [--store] [notebook ...]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"
CELL_SECONDS = 300
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


class StrayWarningError(Exception):
    """A cell printed a warning, which would be stored with the path of its source."""


def execute(path):
    """Return the notebook with fresh output, and no record of when or where it ran."""
    notebook = nbformat.read(path, as_version=4)
    # With no directories to search, "python3" is this interpreter and not a user's kernel.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(
        notebook, km=manager, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as scratch:
        # Sockets in a private directory open no port; Windows has none.
        if sys.platform != "win32":
            manager.transport, manager.ip = "ipc", str(Path(scratch) / "kernel")
        client.execute(cwd=path.parent, cleanup_kc=True)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr" and "Warning:" in output.text:
                raise StrayWarningError(f"In [{cell.execution_count}]: {output.text}")
    notebook.metadata = nbformat.from_dict(METADATA)
    return notebook


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all in notebooks/")
    parser.add_argument("--store", action="store_true", help="rewrite the stored output")
    args = parser.parse_args()
    paths = args.notebooks or sorted(NOTEBOOKS.glob("*.ipynb"))
    if not paths:
        parser.error(f"there are no notebooks in {NOTEBOOKS}")
    if absent := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(absent)}")

    failures = 0
    for path in paths:
        start = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError, StrayWarningError) as error:
            failures += 1
            print(f"FAILED {path.name}\n{error}", flush=True)
            continue
        if args.store:
            nbformat.write(notebook, path)
        print(f"ok     {path.name} ({time.perf_counter() - start:.1f} s)", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())

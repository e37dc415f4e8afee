"""Imports run one way, and importing the package loads no extra."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import sm_singular

SOURCE = Path(sm_singular.__file__).parent
LAYERS = [
    "core",
    "covariance",
    "store",
    "aliases",
    "errors",
    "messages",
    "formulas",
    "inputs",
    "outofcore",
    "inference",
    "updates",
    "estimators",
    "compat",
    "diagnostics",
    "persistence",
    "regression_results",
    "anova",
    "model",
    "chunks",
    "varying",
    "__init__",
    "__main__",
]


def imports():
    """Yield each file, its layer, and the full name of each module that it imports."""
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        package = ".".join(["sm_singular", *parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, parts[0], alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or "")
                yield path, parts[0], importlib.util.resolve_name(name, package)


def test_imports_run_one_way():
    for path, layer, name in imports():
        top, target, *_ = *name.split("."), "__init__"
        if top == "sm_singular":
            assert LAYERS.index(target) <= LAYERS.index(layer), f"{path.name} imports {name}"
        elif layer in LAYERS[:3]:
            assert top in {"numpy", "scipy", *sys.stdlib_module_names}, (
                f"{path.name} imports {name}"
            )


def test_importing_loads_no_extra():
    code = "import sys, sm_singular; print({'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    found = subprocess.run(
        [sys.executable, "-c", code], cwd=SOURCE.parent, capture_output=True, text=True, check=True
    )
    assert found.stdout.strip() == "set()"

"""Imports run one way, and importing the package loads no extra."""

import ast
import functools
import graphlib
import importlib.util
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import sm_singular

SOURCE = Path(sm_singular.__file__).parent
# These know only NumPy and SciPy.
NUMERICAL = ["tolerances", "limits", "immutable", "linalg", "core", "covariance", "store", "absorb"]
LAYERS = [
    *NUMERICAL,
    "aliases",
    "errors",
    "messages",
    "display",
    "conversion",
    "formulas",
    "data",
    "families",
    "sample",
    "chunked",
    "inference",
    "updates",
    "alternatives",
    "estimation",
    "compat",
    "diagnostics",
    "saving",
    "members",
    "regression_results",
    "anova",
    "model",
    "chunks",
    "varying",
    "system",
    "__init__",
    "__main__",
]


@functools.cache
def parsed(path):
    return ast.parse(path.read_text("utf-8"))


def imports():
    """Yield each file, its layer, and the full name of each module that it imports."""
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        package = ".".join(["sm_singular", *parts[:-1]])
        for node in ast.walk(parsed(path)):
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
        elif layer in NUMERICAL:
            assert top in {"numpy", "scipy", *sys.stdlib_module_names}, (
                f"{path.name} imports {name}"
            )


def module_imports():
    """Return the modules of the package that each one imports, wherever the statement stands."""
    paths = {module_name(path): path for path in SOURCE.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        graph[module] = found = set()
        for node in ast.walk(parsed(path)):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names if alias.name in paths)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names = (f"{base}.{alias.name}" for alias in node.names)
                found.update({name if name in paths else base for name in names} & set(paths))
    return graph


def module_name(path):
    return ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


def test_no_import_circle():
    graph = module_imports()
    assert "sm_singular.inference.hypotheses.wald" in graph["sm_singular.compat.base_results"]
    # These two name a factor in annotations, and import it only for the type checker.
    for module in ("form", "exact_rows"):
        graph[f"sm_singular.covariance.{module}"].remove("sm_singular.covariance.factor")
    graphlib.TopologicalSorter(graph).prepare()


def definitions(kind):
    """Return all the classes or all the functions of the package."""
    trees = (parsed(path) for path in SOURCE.rglob("*.py"))
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_each_class_name_has_one_meaning():
    counts = Counter(node.name for node in definitions(ast.ClassDef))
    assert counts["Fit"] == 1
    assert [name for name, count in counts.items() if count > 1] == []


def test_under_a_tenth_of_the_signatures_have_any():
    functions = definitions(ast.FunctionDef)
    loose = [node.name for node in functions if mentions_any(node.args, node.returns)]
    assert len(loose) < len(functions) / 10


def mentions_any(*nodes):
    return any(re.search(r"\bAny\b", ast.unparse(node)) for node in nodes if node is not None)


def test_importing_loads_no_extra():
    code = "import sys, sm_singular; print({'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    found = subprocess.run(
        [sys.executable, "-c", code], cwd=SOURCE.parent, capture_output=True, text=True, check=True
    )
    assert found.stdout.strip() == "set()"


def test_only_the_forms_know_of_blocks():
    private = {"dense.blocks", "dense.large_block", "dense.tiny"}
    outside = [(path, name) for path, layer, name in imports() if layer != "covariance"]
    for path, name in outside:
        assert name.removeprefix("sm_singular.covariance.") not in private, path.name
    for path in dict(outside):
        assert not re.search(r"\bBatch\b|\.batches\b|\.maps\(", path.read_text("utf-8")), path.name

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

import pytest

import sm_singular
from sm_singular.covariance.form import Form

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
    "conclusions",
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


@functools.cache
def nodes_of(path):
    return list(ast.walk(parsed(path)))


def imports():
    """Yield each file, its layer, and the full name of each module that it imports."""
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        package = ".".join(["sm_singular", *parts[:-1]])
        for node in nodes_of(path):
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
        for node in nodes_of(path):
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
    # So does the space of a sum name that sum.
    graph["sm_singular.families.components.sum_space"].remove("sm_singular.families.components.sum")
    graphlib.TopologicalSorter(graph).prepare()


@functools.cache
def definitions(kind):
    """Return all the classes or all the functions of the package."""
    nodes = (node for path in SOURCE.rglob("*.py") for node in nodes_of(path))
    return [node for node in nodes if isinstance(node, kind)]


def test_each_class_name_has_one_meaning():
    counts = Counter(node.name for node in definitions(ast.ClassDef))
    assert counts["Fit"] == 1
    assert [name for name, count in counts.items() if count > 1] == []


def names_in(*nodes):
    """Return every name and attribute in some nodes, and in the annotations that they quote."""
    text = " ".join(ast.unparse(node) for node in nodes if node is not None)
    return set(re.findall(r"\w+", text))


def aliases_of_any():
    """Return `Any`, and each name that a module makes stand for it."""
    statements = [node for path in SOURCE.rglob("*.py") for node in parsed(path).body]
    pairs = [(node.target, node.value) for node in statements if isinstance(node, ast.AnnAssign)]
    pairs += [(node.targets[0], node.value) for node in statements if isinstance(node, ast.Assign)]
    meanings = [(ast.unparse(name), ast.unparse(value)) for name, value in pairs if value]
    found = {"Any"}
    # A union with Any in it checks nothing either.
    while more := {name for name, text in meanings if found & set(text.split(" | "))} - found:
        found |= more
    return found


def share_of_signatures_with(names):
    functions = definitions(ast.FunctionDef)
    return sum(bool(names & names_in(f.args, f.returns)) for f in functions) / len(functions)


def test_few_signatures_have_any():
    aliases = aliases_of_any()
    assert {"Values", "Computed"} <= aliases
    assert share_of_signatures_with({"Any"}) < 0.01
    # The aliases name what users may pass, which is checked where it is read.
    assert share_of_signatures_with(aliases) < 0.12


def test_no_folder_has_over_fifteen_files():
    counts = Counter(path.parent for path in SOURCE.rglob("*.py") if path.stem != "__init__")
    assert {folder.name: count for folder, count in counts.items() if count > 15} == {}


def kinds_of_v():
    """Return the names of all the classes below `Form` and `Factor`."""
    classes = definitions(ast.ClassDef)
    bases = {node.name: {ast.unparse(base) for base in node.bases} for node in classes}
    found = {"Form", "Factor"}
    while more := {name for name, own in bases.items() if own & found} - found:
        found |= more
    return found - {"Form", "Factor"}


def asks_for_a_kind(node, kinds, keys):
    """Say whether a node tests for one of these classes, or for one of their saved `keys`."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        return bool(kinds & names_in(node.args[1]))
    if isinstance(node, ast.MatchClass):
        return bool(kinds & names_in(node.cls))
    if not isinstance(node, ast.Compare):
        return False
    names = names_in(node)
    if names & kinds:
        return bool(names & {"type", "__class__", "kind"})
    if "kind" not in names:
        return False
    parts = list(ast.walk(node))
    reads_kind = any(isinstance(part, ast.Attribute) and part.attr == "kind" for part in parts)
    return reads_kind and any(getattr(part, "value", None) in keys for part in parts)


@pytest.mark.parametrize(
    ("code", "asks"),
    [
        ("isinstance(form, (int, mixed.Mixed))", True),
        ("type(factor) is Diagonal", True),
        ("form.kind in ('blocks', 'sum')", True),
        ("match form:\n case Scaled(): pass", True),
        ("isinstance(value, Form) and dtype.kind == 'f'", False),
    ],
)
def test_what_counts_as_asking_for_a_kind(code, asks):
    kinds, nodes = kinds_of_v(), ast.walk(ast.parse(code))
    assert any(asks_for_a_kind(node, kinds, set(Form._kinds)) for node in nodes) == asks


def test_nothing_outside_covariance_asks_for_a_kind_of_form_or_factor():
    kinds, keys = kinds_of_v(), set(Form._kinds)
    asking = {
        path.relative_to(SOURCE).as_posix()
        for path in SOURCE.rglob("*.py")
        if SOURCE / "covariance" not in path.parents
        and any(asks_for_a_kind(node, kinds, keys) for node in nodes_of(path))
    }
    assert asking == set()


def test_estimation_names_no_family():
    shared = {f"sm_singular.families.{name}" for name in ("base", "binding", "space")}
    used = {name for _, layer, name in imports() if layer == "estimation" and "families" in name}
    assert used == shared


def test_importing_and_fitting_load_no_extra():
    code = (
        "import sys, sm_singular; sm_singular.glm_singular('y ~ 1', {'y': [1, 2]}).fit();"
        "print({'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    )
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

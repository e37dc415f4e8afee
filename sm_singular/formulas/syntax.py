"""The Python code of a factor: which names it refers to, and how it is run."""

import ast
from collections.abc import Iterator
from functools import lru_cache
from keyword import iskeyword
from types import CodeType
from typing import NamedTuple

CALL_HOOK = "__call_hook"

# Arguments that list levels or knots are not rows, even where they happen to be as many.
_SETTING_KEYWORDS = frozenset({"levels", "knots", "scores", "bins", "labels", "categories"})
_LOOKUP_FUNCTIONS = frozenset({"isin", "map", "replace", "cut", "digitize", "interp"})


class Spelling(NamedTuple):
    """A factor as it appears in column names, in a formula, and as normalised Python."""

    code: str
    source: str
    python: str


class Reference(NamedTuple):
    """A name with the attributes and constant subscripts that follow it.

    For ``df.x.shift(1)``, `root` is ``"df"`` and `paths` is ``("df", "df.x")``: the pieces that
    could be data. A name that is only called has no paths.
    """

    root: str
    paths: tuple[str, ...]
    is_setting: bool


def quote(name: str) -> str:
    """Python code that stands for the variable `name` under both engines."""
    is_plain = name.isidentifier() and name.isascii() and not iskeyword(name)
    return name if is_plain else f"Q({name!r})"


def normalise(code: str) -> str:
    """Rewrite Python code with standard spacing and quotes."""
    if code.isidentifier():
        return quote(code)
    try:
        tree = parse_code(code)
    except SyntaxError as error:
        raise ValueError(f"{code!r} in the formula is not valid Python: {error.msg}.") from None
    name = _name(tree)
    return ast.unparse(tree) if name is None else quote(name)


def is_call(python: str) -> bool:
    """Whether the code is one call of a named function, such as ``np.log(x)``."""
    tree = parse_code(python)
    return isinstance(tree, ast.Call) and bool(chain_of(tree.func))


def operand(python: str) -> str:
    """The code without any outer ``C()``, bracketed if an operator could tear it apart."""
    tree = parse_code(python)
    while isinstance(tree, ast.Call) and _function(tree) == "C" and tree.args:
        tree = tree.args[0]
    atomic = isinstance(tree, ast.Name | ast.Call | ast.Attribute | ast.Subscript)
    return ast.unparse(tree) if atomic else f"({ast.unparse(tree)})"


@lru_cache(maxsize=4096)
def whole_path(python: str) -> str | None:
    """The path that the code consists of, or None if it computes something."""
    chain = chain_of(parse_code(python))
    return chain[-1] if chain else None


@lru_cache(maxsize=4096)
def references(python: str) -> tuple[Reference, ...]:
    """Everything that the code takes from outside, from left to right."""
    tree = parse_code(python)
    local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local.add(node.id)
    return tuple(found for found in _references(tree, False) if found.root not in local)


@lru_cache(maxsize=4096)
def compiled(python: str, paths: tuple[str, ...]) -> tuple[CodeType, dict[str, tuple[str, bool]]]:
    """Compile the code with a placeholder for each of `paths`, and every call sent to a hook.

    Returns the code object and, for each placeholder, its path and whether it is given straight
    to ``C()``. The hook receives the text of the call, the function and its arguments.
    """
    rewriter = _Rewriter(paths)
    tree = ast.Expression(rewriter.visit(parse_code(python)))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval"), rewriter.placeholders


def parse_code(python: str) -> ast.expr:
    return ast.parse(python.strip(), mode="eval").body


def _function(call: ast.Call) -> str | None:
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)


def _name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and _function(node) == "Q" and len(node.args) == 1:
        return _text(node.args[0])
    return None


def _text(node: ast.AST) -> str | None:
    """Return the string that code such as ``'a' + chr(40)`` spells, if it does."""
    match node:
        case ast.Constant(str(text)):
            return text
        case ast.Call(ast.Name("chr"), [ast.Constant(int(number))]):
            return chr(number)
        case ast.BinOp(left, ast.Add(), right):
            start, end = _text(left), _text(right)
            return None if start is None or end is None else start + end
    return None


def chain_of(node: ast.AST) -> tuple[str, ...]:
    """Return ``("df", "df.x")`` for ``df.x``, and nothing for code that computes something."""
    name = _name(node)
    if name is not None:
        return (name,)
    if not isinstance(node, ast.Attribute | ast.Subscript):
        return ()
    inside = ast.walk(node.slice) if isinstance(node, ast.Subscript) else ()
    if any(isinstance(part, ast.Name) for part in inside):
        return ()
    start = chain_of(node.value)
    return start and (*start, ast.unparse(node))


def _references(node: ast.AST, is_setting: bool) -> Iterator[Reference]:
    chain = chain_of(node)
    if chain:
        yield Reference(chain[0], chain, is_setting)
    elif isinstance(node, ast.Call):
        chain = chain_of(node.func)
        if chain:
            yield Reference(chain[0], chain[:-1], is_setting)
        else:
            yield from _references(node.func, is_setting)
        function = _function(node)
        for position, argument in enumerate(node.args):
            # ``g.isin(a)`` takes its table first, ``np.isin(g, a)`` and ``C(g, a)`` second.
            is_table = function in _LOOKUP_FUNCTIONS and (position > 0 or len(node.args) == 1)
            is_table = is_table and (position > 0 or not node.keywords)
            is_contrast = function == "C" and position > 0
            yield from _references(argument, is_setting or is_table or is_contrast)
        for keyword in node.keywords:
            named = function == "C" or keyword.arg in _SETTING_KEYWORDS
            yield from _references(keyword.value, is_setting or named)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _references(child, is_setting)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, paths: tuple[str, ...]) -> None:
        self.paths = paths
        self.placeholders: dict[str, tuple[str, bool]] = {}

    def visit(self, node: ast.AST, is_label: bool = False) -> ast.expr:
        chain = chain_of(node)
        if chain and chain[-1] in self.paths:
            name = f"__{'labels' if is_label else 'values'}_{self.paths.index(chain[-1])}"
            self.placeholders[name] = (chain[-1], is_label)
            return ast.Name(name, ast.Load())
        if chain and len(chain) == 1:
            return node if isinstance(node, ast.Name) else ast.Name(chain[0], ast.Load())
        return super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        text = ast.Constant(ast.unparse(node))
        wraps = _function(node) == "C"
        # A column named C or I must not hide the function of that name.
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        arguments = [self.visit(arg, wraps and i == 0) for i, arg in enumerate(node.args)]
        keywords = [ast.keyword(item.arg, self.visit(item.value)) for item in node.keywords]
        return ast.Call(ast.Name(CALL_HOOK, ast.Load()), [text, function, *arguments], keywords)

"""What a function's source says, in a form that is the same on every Python. Bytecode is not."""

import __future__

import ast
import functools
import linecache
import sys
import types
import warnings
from collections.abc import Iterator
from typing import NamedTuple

_Definition = ast.FunctionDef | ast.Lambda
# These do not change what a function computes, or only some versions of Python have them.
_IGNORED_FIELDS = {"ctx", "kind", "type_comment", "annotation", "returns"}


class FunctionSource(NamedTuple):
    syntax: str
    names: list[str]  # of the variables that it reads or writes, sorted


def function_source(function: types.FunctionType) -> FunctionSource | None:
    """None if there is no source, as after `exec`, or if the file no longer holds the code that is running."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    if not text and code.co_filename == "<string>" and "-c" in sys.orig_argv[:-1]:
        text = sys.orig_argv[sys.orig_argv.index("-c") + 1]
    definitions, codes = _compiled(text, code.co_flags & __future__.annotations.compiler_flag)
    if code not in codes:
        return None
    around = [node for node in definitions if _defines(node, code)]
    if not around:
        return None
    node = max(around, key=lambda node: node.col_offset)  # Of nested lambdas, the innermost.
    names = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
    return FunctionSource(repr(_plain([node.args, node.body])), sorted(names))


@functools.lru_cache(maxsize=8)
def _compiled(text: str, flags: int) -> tuple[list[_Definition], set[types.CodeType]]:
    """The functions in a source, and its code objects: compiled whole, and a statement at a time as in a notebook."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            modules = [tree, *(ast.Module([statement], []) for statement in tree.body)]
            compiled = [compile(module, "", "exec", flags, dont_inherit=True) for module in modules]
    except (SyntaxError, ValueError):
        return [], set()
    definitions = [node for node in ast.walk(tree) if isinstance(node, _Definition)]
    return definitions, {code for module in compiled for code in _nested(module)}


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _defines(node: _Definition, code: types.CodeType) -> bool:
    if isinstance(node, ast.FunctionDef):
        first_line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
        return (node.name, first_line) == (code.co_name, code.co_firstlineno)
    if (code.co_name, code.co_firstlineno) != ("<lambda>", node.lineno):
        return False
    # Several lambdas may share a line, so the columns of the instructions tell which this is.
    starts = [(line, column) for line, _, column, end in code.co_positions() if line and column is not None and end]
    body = node.body
    last = (body.end_lineno or 0, body.end_col_offset or 0)
    return any((body.lineno, body.col_offset) <= start < last for start in starts)


def _plain(node: object) -> object:
    """A syntax tree as nested lists, without docstrings and without the fields that are empty."""
    if isinstance(node, list):
        return [_plain(entry) for entry in node if not _says_nothing(entry)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):  # Some versions put empty texts between the parts of an f-string.
        return ["JoinedStr", _plain([part for part in node.values if getattr(part, "value", None) != ""])]
    if not isinstance(node, ast.AST):
        return node
    fields = sorted((name, value) for name, value in ast.iter_fields(node) if name not in _IGNORED_FIELDS)
    return [type(node).__name__, *([name, _plain(value)] for name, value in fields if value not in (None, []))]


def _says_nothing(statement: object) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)

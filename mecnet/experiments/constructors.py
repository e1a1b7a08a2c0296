"""Reads the source of a user's class, to tell whether its constructor's arguments can be read back from an
instance's attributes.

Calling the constructor with trial values cannot tell: under `self.b = min(a, b)`, any b from a upwards makes
the same object.
"""

import ast
import dataclasses
import inspect
from collections.abc import Iterator
from types import CodeType

from mecnet.model.hooks import HOOKS

_CONSTRUCTING = ("__new__", "__init__", "__post_init__", "__setattr__")


def _is_generated(code: CodeType) -> bool:
    """Whether `dataclasses` wrote this method. Such a constructor stores each field as it is given."""
    return code.co_qualname.startswith("__create_fn__")


def _methods(kind: type) -> Iterator[CodeType]:
    """Yields the code of the methods that may run while an object is constructed."""
    later = {hook for hooks in HOOKS.values() for hook in hooks}
    for owner in kind.__mro__:
        for name, member in vars(owner).items():
            method = getattr(member, "fset", member)
            may_run = name in _CONSTRUCTING or not (name.startswith("__") or name in later)
            if may_run and inspect.isfunction(method):
                yield inspect.unwrap(method).__code__


def _stores(node: ast.AST, names: set[str]) -> bool:
    """Whether a node of a syntax tree assigns to an attribute with one of these `names`, directly or by
    `setattr`."""
    if isinstance(node, ast.Call) and "setattr" in ast.unparse(node.func):
        return any(isinstance(one, ast.Constant) and one.value in names for one in node.args)
    return isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and node.attr in names


def _assignments(function: ast.FunctionDef) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Yields (target, value) for each assignment at the top level of the function's body, that is, outside
    any `if`, loop or other block."""
    for line in function.body:
        if isinstance(line, ast.Assign | ast.AnnAssign) and line.value:
            for target in line.targets if isinstance(line, ast.Assign) else [line.target]:
                if isinstance(target, ast.Tuple) and isinstance(line.value, ast.Tuple):
                    yield from zip(target.elts, line.value.elts, strict=False)
                else:
                    yield target, line.value


def attribute_of(kind: type, argument: str) -> str | None:
    """Returns the name of the attribute in which the class `kind` stores its constructor's `argument`, or
    None if the source does not show one that can be trusted.

    The attribute must have the argument's name, with or without a leading "_". The constructor must set it
    exactly once, unconditionally, and from no other argument.
    """
    names, stores = {argument, f"_{argument}"}, []
    for code in _methods(kind):
        if not _is_generated(code) and any(name in (*code.co_names, *code.co_consts) for name in names):
            try:
                source = inspect.getsource(code)
                tree = ast.parse(f"if True:\n{source}" if source[0].isspace() else source)
            except (OSError, SyntaxError):
                return None
            stores += [(code, tree, node) for node in ast.walk(tree) if _stores(node, names)]
    constructor = getattr(inspect.unwrap(inspect.getattr_static(kind, "__init__")), "__code__", None)
    if dataclasses.is_dataclass(kind) and constructor and _is_generated(constructor):
        is_field = any(field.name == argument for field in dataclasses.fields(kind))
        return argument if is_field and not stores else None
    if len(stores) != 1:
        return None
    code, tree, store = stores[0]
    if code is not constructor or not isinstance(store, ast.Attribute):
        return None
    function = next(node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    if (value := dict(_assignments(function)).get(store)) is None:
        return None
    read = {node.id for node in ast.walk(value) if isinstance(node, ast.Name)}
    rebound = any(
        isinstance(node, ast.Name) and node.id == argument and isinstance(node.ctx, ast.Store)
        for node in ast.walk(function)
    )
    return store.attr if read & {*code.co_varnames, *code.co_cellvars} == {argument} and not rebound else None

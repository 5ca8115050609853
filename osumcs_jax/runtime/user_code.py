"""Noticing that a user's function has changed, though it is still the same object.

Compiled code holds what a function read when it was traced: globals, closures, attributes and arrays.
A snapshot lists all of that, so equal snapshots may share a trace. It means nothing to another process.
"""

import array
import dis
import gc
import hashlib
import sys
import threading
import weakref
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from types import BuiltinFunctionType, CellType, CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

# Their globals and classes are taken never to change.
_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {
    *(
        "jax",
        "jaxlib",
        "matplotlib",
        "ml_dtypes",
        "numpy",
        "optax",
        "osumcs_jax",
        "pandas",
        "scipy",
        "sklearn",
    )
}
# Beyond this many objects, tracing again is quicker than looking.
_MOST_OBJECTS = 100_000
_SEE_THROUGH = (tuple, CellType, MethodType, partial)
_JITTED = type(jax.jit(abs))
_BUFFERS = (array.array, bytearray, memoryview)

_local = threading.local()


class _Same:
    """Equal only for one object, which it keeps alive so that its id stays its own."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.held is other.held


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


@lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code reads, and every word by which it might reach into a module."""
    loads = {op.argval for op in dis.get_instructions(code) if op.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    words = {*code.co_names, *(each for each in code.co_consts if isinstance(each, str))}
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            loads, words = loads | _names(inner)[0], words | _names(inner)[1]
    return frozenset(words if "globals" in loads else loads), frozenset(words)


class _Walk:
    def __init__(self) -> None:
        self.tokens: list[object] = []
        self.seen: dict[int, tuple[int, object]] = {}
        self.words: set[str] = set()
        self.modules: list[ModuleType] = []

    def open_function(self, function: FunctionType) -> list[Any]:
        parts = [function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function)]
        space = function.__globals__
        if _is_library(space.get("__name__")):
            return parts
        loads, words = _names(function.__code__)
        self.words |= words
        imported = [sys.modules[name] for name in function.__code__.co_names if name in sys.modules]
        return [*parts, *imported, {name: space[name] for name in sorted(loads) if name in space}]

    def open(self, value: Any) -> tuple[object, list[Any]]:
        """What tells the object apart, and the objects that it leads to."""
        kind = type(value)
        if issubclass(kind, np.ndarray | np.generic):
            values, attributes = np.asarray(value), getattr(value, "__dict__", None)
            if values.dtype.hasobject:
                return values.shape, [values.tolist(), attributes]
            content = hashlib.sha256(values.ravel("K").view(np.uint8).data).digest()
            return (values.dtype, values.shape, values.strides, content), [attributes]
        if kind is FunctionType:
            return value.__code__, self.open_function(value)
        if issubclass(kind, ModuleType):
            self.modules += [] if _is_library(value.__name__) else [value]
            return _Same(value), []
        if issubclass(kind, type):
            if _is_library(value.__module__):
                return _Same(value), []
            return _Same(value), [*value.__bases__, dict(vars(value))]
        if kind is jax.tree_util.PyTreeDef:
            return kind, [value.node_data(), *value.children()]
        if kind is dict:
            return "dict", [*value, *value.values()]
        if kind in (tuple, list):
            return kind, list(value)
        if issubclass(kind, weakref.ref):
            return kind, []
        if kind is BuiltinFunctionType:
            return value.__qualname__, [value.__self__]
        # JAX's arrays never change, and a jitted function keeps its own traces whatever we do.
        if kind is FrameType or issubclass(kind, jax.Array | _JITTED):
            return _Same(value), []
        # `vars` first: it may create the dictionary, which changes what the collector reports.
        parts = [kind, *([vars(value)] if "__dict__" in dir(kind) else []), *gc.get_referents(value)]
        if kind.__new__ is object.__new__ or issubclass(kind, _SEE_THROUGH):
            return None, parts
        # A type written in C may hold more than we can see, so another object of it is never the same.
        return (_Same(value), bytes(value) if issubclass(kind, _BUFFERS) else None), parts

    def visit(self, root: Any) -> None:
        pending = [root]
        while pending and len(self.tokens) <= _MOST_OBJECTS:
            value = pending.pop()
            if value is None or type(value) in (bool, int, str, bytes):
                self.tokens.append((type(value), value))
            elif type(value) in (float, complex):
                self.tokens.append(repr(value))
            elif id(value) in self.seen:
                self.tokens.append(self.seen[id(value)][0])
            else:
                self.seen[id(value)] = len(self.seen), value
                token, parts = self.open(value)
                self.tokens.append((token, len(parts)))
                pending += parts

    def visit_modules(self) -> None:
        """Follow the attributes of users' modules that any function met so far has a word for."""
        done: set[tuple[int, str]] = set()
        while fresh := [
            (place, name)
            for place, module in enumerate(self.modules)
            for name in sorted(self.words & vars(module).keys())
            if (place, name) not in done
        ]:
            done.update(fresh)
            self.visit([(name, vars(self.modules[place])[name]) for place, name in fresh])


def snapshot(constants: Hashable, *, again: bool = False) -> Hashable:
    """All that the functions among a kernel's constants could read. `again` ignores `one_look`."""
    taken = getattr(_local, "taken", {})
    if again or constants not in taken:
        walk = _Walk()
        walk.visit(constants)
        walk.visit_modules()
        taken[constants] = tuple(walk.tokens) if len(walk.tokens) <= _MOST_OBJECTS else object()
    return taken[constants]


@contextmanager
def one_look() -> Iterator[None]:
    """Within the block, this thread looks at each user's function once, and not at every kernel call."""
    if hasattr(_local, "taken"):
        yield
        return
    _local.taken = {}
    try:
        yield
    finally:
        del _local.taken

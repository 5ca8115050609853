"""Stages joined into one compiled call, so that what passes between them never leaves the processor's cache.

Within `one_program`, a stage is only noted down, and gives placeholders. The program runs when the block
ends or the host needs a number, and returns those of its results that something still refers to.
"""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from osumcs_jax.numerics.borrowed import InChunk
from osumcs_jax.runtime.calls import Call, chunk_size, device_for, is_large, is_read_in_place, shape_of
from osumcs_jax.runtime.executables import remembered
from osumcs_jax.runtime.identity import describe, digest, is_describable
from osumcs_jax.runtime.internals import trace_context
from osumcs_jax.runtime.lookahead import is_looking_ahead
from osumcs_jax.runtime.tuning import Hints

_SHELVES = 12
_thread = threading.local()
_open: ContextVar["_Program | None"] = ContextVar("program", default=None)


class Placeholder:
    """An array that a program has yet to make."""

    __slots__ = ("__weakref__", "dtype", "program", "shape", "shelf", "slot", "value", "weak_type")

    def __init__(
        self, program: "_Program", slot: int, shape: tuple[int, ...], dtype: Any, weak_type: bool
    ) -> None:
        self.program, self.slot, self.value = program, slot, None
        self.shape, self.dtype, self.weak_type = shape, dtype, weak_type
        self.shelf: list[Any] | None = None

    def __del__(self) -> None:
        if self.shelf is not None:
            self.shelf.append(self.value)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(made(self), dtype)


def _for_a_call(leaf: Any) -> Any:
    if type(leaf) is not Placeholder:
        return leaf
    if leaf.value is None:
        leaf.program.run()
    return leaf.value


def made(leaf: Any) -> Any:
    """The array itself in place of a placeholder, to keep."""
    array = _for_a_call(leaf)
    if array is not leaf:
        leaf.shelf = None
    return array


def _shelf(result: Placeholder) -> list[Any]:
    """This thread's arrays of that shape which nothing needs any more.

    On a CPU, programs write their large results over these. Fresh memory would cost a page fault for every
    few kilobytes, and a sixth of a sweep's time.
    """
    if not hasattr(_thread, "shelves"):
        _thread.shelves = lru_cache(_SHELVES)(lambda *_: [])
    return _thread.shelves(result.shape, result.dtype, device_for())


def _spare(result: Placeholder) -> Any:
    if is_looking_ahead():
        return jax.ShapeDtypeStruct(result.shape, result.dtype)
    return (
        shelf.pop()
        if (shelf := _shelf(result))
        else jax.device_put(np.zeros(result.shape, result.dtype), may_alias=False)
    )


@dataclass(frozen=True)
class _Step:
    """A stage for given shapes, with the tree and the shapes of what it gives for one replication."""

    key: str
    call: Call = field(compare=False)
    function: Any = field(compare=False)
    tree: Any = field(compare=False)
    results: list[Any] = field(compare=False)


@lru_cache(maxsize=4096)
def _step(call: Call, shapes: tuple[Any, ...], _: Any) -> _Step | None:
    """None for a user's function that is traced afresh, since it would have our stages traced with it."""
    if not is_describable(call):
        return None
    key, function = digest(describe(call), repr(shapes)), jax.jit(partial(call.one))

    def one(place: int, shape: tuple[int, ...], kind: Any, weak: bool) -> Any:
        """As the chunk's loop will hand it over, so that the stage is traced only once."""
        if place in call.covariates and not call.few_launches and is_read_in_place(shape):
            return InChunk(jax.ShapeDtypeStruct(shape, kind), np.int32(0))
        return 0.0 if kind is float else jax.ShapeDtypeStruct(shape[1:], kind, weak_type=weak)

    def outline() -> tuple[Any, list[Any]]:
        given = (one(place, *each) for place, each in enumerate(shapes))
        leaves, tree = jax.tree.flatten(function.eval_shape(*given))
        return tree, list(map(shape_of, leaves))

    return _Step(key, call, function, *remembered(key, device_for(), outline))


@dataclass(frozen=True)
class _Chain:
    """Each step reads some slots: the results so far count up from 0, and the inputs down from −1."""

    steps: tuple[tuple[_Step, tuple[int, ...]], ...]
    wanted: tuple[int, ...]

    @property
    def __name__(self) -> str:
        return "_to_".join(self.steps[end][0].call.function.__name__.strip("_") for end in (0, -1))

    def __call__(self, *inputs: Any) -> list[Any]:
        results: list[Any] = []
        for step, slots in self.steps:
            results += jax.tree.leaves(
                step.function(*(inputs[~at] if at < 0 else results[at] for at in slots))
            )
        return [results[at] for at in self.wanted]


class _Program:
    def __init__(self, size: int) -> None:
        self.size = size
        self._steps: list[tuple[_Step, tuple[int, ...]]] = []
        self._inputs: list[Any] = []
        self._results: list[weakref.ref[Placeholder]] = []

    def add(self, step: _Step, arrays: list[Any]) -> Any:
        self._steps.append((step, tuple(map(self._slot, arrays))))
        results = [
            Placeholder(self, slot, (self.size, *shape), *kind)
            for slot, (shape, *kind) in enumerate(step.results, len(self._results))
        ]
        self._results += map(weakref.ref, results)
        return step.tree.unflatten(results)

    def _slot(self, leaf: Any) -> int:
        if type(leaf) is Placeholder and leaf.value is None and leaf.program is self:
            return leaf.slot
        _for_a_call(leaf)
        if not isinstance(leaf, float | np.generic):  # Whether equal numbers are one object must not matter.
            for place, each in enumerate(self._inputs):
                if each is leaf:
                    return ~place
        self._inputs.append(leaf)
        return -len(self._inputs)

    def run(self) -> None:
        steps, inputs, wanted = self._steps, self._inputs, [each for ref in self._results if (each := ref())]
        self._steps, self._inputs, self._results = [], [], []
        if not wanted:
            return
        chain = _Chain(tuple(steps), tuple(each.slot for each in wanted))
        few_launches = steps[0][0].call.few_launches
        large = [
            each for each in wanted if self.size > 1 and not few_launches and is_large(each.shape, each.dtype)
        ]
        call = Call(
            chain,
            jax.tree.structure((0,) * len(inputs)),
            (None,) * len(inputs),
            few_launches,
            Hints(),
            tuple(
                ~slots[place] for step, slots in steps for place in step.call.covariates if slots[place] < 0
            ),
            len(large),
        )
        values = call.run([*map(_for_a_call, inputs), *map(_spare, large)])
        for placeholder, value in zip(wanted, values, strict=True):
            placeholder.value = value
        for each in () if is_looking_ahead() else large:
            each.shelf = _shelf(each)


@contextmanager
def one_program(size: int) -> Iterator[None]:
    """For a chunk of that size. A block within another is a program of its own."""
    program = _Program(size)
    token = _open.set(program)
    try:
        yield
        program.run()
    finally:
        _open.reset(token)


def run_or_note(call: Call, arrays: list[Any]) -> Any:
    """What all replications share is made at once, and only once."""
    program = None if call.hints.apart and not call.few_launches else _open.get()
    if (
        program is not None
        and chunk_size(arrays) == program.size
        and (step := _step(call, tuple(map(shape_of, arrays)), trace_context()))
    ):
        return program.add(step, arrays)
    return call.run(list(map(_for_a_call, arrays)))

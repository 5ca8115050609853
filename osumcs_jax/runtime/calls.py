"""One compiled call: a function of one replication, run for a chunk of them."""

import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from osumcs_jax.numerics.blocks import Pool
from osumcs_jax.numerics.borrowed import InChunk
from osumcs_jax.numerics.launches import tracing_with
from osumcs_jax.runtime.executables import Executable, Order, lock_for, obtain
from osumcs_jax.runtime.identity import describe, is_describable
from osumcs_jax.runtime.internals import trace_context
from osumcs_jax.runtime.lookahead import before_compiling
from osumcs_jax.runtime.memory import is_short_of_maps
from osumcs_jax.runtime.tuning import Hints, is_quick, wanted_options

_FEW_EXECUTABLES, _MOST_EXECUTABLES = 48, 1024
_LARGE_BYTES = 2**19
_filled: ContextVar[int | None] = ContextVar("filled", default=None)
_ready: dict[Hashable, Executable] = {}
_changing = threading.Lock()


@contextmanager
def filled_with(count: int) -> Iterator[None]:
    """Only the first replications of the chunk are wanted. Stages may give zeros for the rest."""
    token = _filled.set(count)
    try:
        yield
    finally:
        _filled.reset(token)


def wanted_of(size: int) -> int:
    return min(_filled.get() or size, size)


def chunk_size(arrays: Any) -> int:
    return max((shape[0] for array in arrays if (shape := getattr(array, "shape", ()))), default=1)


def one_of(array: Any, index: Any) -> Any:
    return array[index if len(array) > 1 else 0] if np.ndim(array) else array


@lru_cache(maxsize=1024)
def covariates_in(tree: Any, constants: tuple[Any, ...]) -> tuple[int, ...]:
    """The places among a call's arrays that hold a pool's x."""
    places = itertools.count()
    marked = tree.unflatten([next(places) if constant is None else constant[1] for constant in constants])
    nodes = jax.tree.leaves(marked, lambda node: isinstance(node, Pool))
    return tuple(node.x for node in nodes if isinstance(node, Pool) and isinstance(node.x, int))


def is_read_in_place(shape: tuple[int, ...]) -> bool:
    """Whether an x of this shape is a chunk of pools, each of several blocks."""
    return len(shape) == 4 and min(shape[:2]) > 1


class Call(NamedTuple):
    """All of a call but its arrays. `constants` keep their types, as 1 equals True. None marks an array."""

    function: Callable[..., Any]
    tree: Any
    constants: tuple[tuple[type, Any] | None, ...]
    few_launches: bool
    hints: Hints
    covariates: tuple[int, ...]
    spares: int = 0

    def one(self, *arrays: Any) -> Any:
        given = iter(arrays)
        leaves = [next(given) if constant is None else constant[1] for constant in self.constants]
        with tracing_with(few_launches=self.few_launches):
            return jax.tree.map(_firm, self.function(*self.tree.unflatten(leaves)))

    def chunk(self, filled: Any, *arrays: Any) -> Any:
        """The last `spares` of the arrays are only memory for the results."""
        arrays, spares = arrays[: len(arrays) - self.spares], arrays[len(arrays) - self.spares :]
        size = chunk_size(arrays)
        if size == 1:  # Without `vmap`, conditionals stay real branches.
            return jax.tree.map(lambda leaf: leaf[None], self.one(*(one_of(each, 0) for each in arrays)))
        if not (self.few_launches or self.hints.together):
            return _in_turn(jax.jit(partial(self.one)), arrays, self.covariates, spares, filled)
        axes = [0 if jnp.shape(each)[:1] == (size,) else None for each in arrays]
        given = (each if axis == 0 else one_of(each, 0) for each, axis in zip(arrays, axes, strict=True))
        return jax.vmap(self.one, axes)(*given)

    def run(self, arrays: list[Any]) -> Any:
        """By an executable for the calls that `jax.jit` would not tell apart."""
        arrays = [np.int32(wanted_of(chunk_size(arrays))), *arrays]
        key = self, tuple(map(_kind, arrays)), trace_context(), is_quick()
        return (_ready.get(key) or _prepare(key, arrays))(arrays)


def _firm(leaf: Any) -> Any:
    """JAX does not foretell that a compiled result is weakly typed, so its readers would compile twice."""
    array = jnp.asarray(leaf)
    return lax.convert_element_type(array, array.dtype) if array.weak_type else array


def _in_turn(
    one: Callable[..., Any],
    arrays: tuple[Any, ...],
    covariates: tuple[int, ...],
    spares: tuple[Any, ...],
    filled: Any,
) -> Any:
    """A CPU keeps one replication in its cache, and no loop of it waits for another's."""

    def result(index: Any) -> Any:
        in_place = [place for place in covariates if is_read_in_place(arrays[place].shape)]
        return one(
            *((InChunk if place in in_place else one_of)(each, index) for place, each in enumerate(arrays))
        )

    def put(index: Any, stacked: Any) -> Any:
        update = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(update, stacked, result(index))

    given = iter(spares)

    def empty(leaf: Any) -> Any:
        shape = chunk_size(arrays), *leaf.shape
        return next(given) if spares and is_large(shape, leaf.dtype) else jnp.zeros(shape, leaf.dtype)

    return lax.fori_loop(jnp.int32(0), filled, put, jax.tree.map(empty, jax.eval_shape(result, np.int32(0))))


def is_large(shape: tuple[int, ...], dtype: Any) -> bool:
    return math.prod(shape) * np.dtype(dtype).itemsize >= _LARGE_BYTES


def shape_of(leaf: Any) -> tuple[Any, ...]:
    """With its type, and whether that is weak."""
    return (
        ((), float, True)
        if type(leaf) is float
        else (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
    )


def _kind(leaf: Any) -> tuple[Any, ...]:
    """A leaf's place is None unless it is committed to one."""
    return *shape_of(leaf), leaf.sharding if getattr(leaf, "committed", False) else None


def device_for(kinds: tuple[Any, ...] = ()) -> Any:
    """Where JAX will run a call."""
    for *_, place in kinds:
        if place is not None:
            return min(place.device_set, key=lambda device: device.id)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def _prepare(key: tuple[Any, ...], arrays: list[Any]) -> Executable:
    call, kinds, _, quick = key
    before_compiling()
    with lock_for(key):
        if executable := _ready.get(key):
            return executable
        device, name = device_for(kinds), getattr(call.function, "__name__", "stage")
        options = wanted_options(call.hints, quick and device.platform == "cpu")
        description = describe(call) if is_describable(call) else None
        executable = obtain(
            Order(name, call.chunk, arrays, repr(kinds), device, options, description, call.spares)
        )
        is_crowded = len(_ready) >= _MOST_EXECUTABLES or (
            len(_ready) >= _FEW_EXECUTABLES and is_short_of_maps()
        )
        with _changing:
            _ready[key] = executable
            for oldest in list(_ready)[: len(_ready) // 2] if is_crowded else ():
                del _ready[oldest]
        return executable

"""Stages: functions of one replication, run for a chunk of them. A study is a chunk of one.

Code between stages only hands their results on, so it reads as if there were one replication, and it is a
pure function wherever all its stages are. In what it hands on, an array has a leading axis of replications,
of length one if they all share it. Floats and NumPy scalars are shared too. Any other leaf is a constant.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from osumcs_jax.runtime.calls import Call, chunk_size, covariates_in, one_of, wanted_of
from osumcs_jax.runtime.calls import filled_with as filled_with
from osumcs_jax.runtime.devices import usable_cores
from osumcs_jax.runtime.forks import start_jax
from osumcs_jax.runtime.internals import is_tracer
from osumcs_jax.runtime.layout import aligned_zeros, takes_whole_pools, to_host
from osumcs_jax.runtime.lookahead import is_looking_ahead
from osumcs_jax.runtime.programs import Placeholder, made, run_or_note
from osumcs_jax.runtime.tuning import Hints

_HOST = "osumcs-host"
_ARRAYS = (Placeholder, np.ndarray, np.generic, float, jax.ShapeDtypeStruct, jax.Array)


def stage(function: Any = None, **hints: bool) -> Any:
    """Compile a pure JAX function of one replication, and store the code. `hints` are those of `Hints`."""
    if function is None:
        return partial(stage, **hints)
    chosen = Hints(**hints)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        constants: tuple[Any, ...] = tuple(
            None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves
        )
        arrays = [leaf for leaf, constant in zip(leaves, constants, strict=True) if constant is None]
        start_jax()
        call = Call(function, tree, constants, takes_whole_pools(), chosen, covariates_in(tree, constants))
        if any(map(is_tracer, arrays)) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return call.chunk(np.int32(chunk_size(arrays)), *map(jnp.asarray, map(made, arrays)))
        return run_or_note(call, arrays)

    return run


@cache
def _host_threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), _HOST)


def on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each, unless the caller has a share of the cores' work already."""
    if len(items) < 2 or usable_cores() < 2 or threading.current_thread().name.startswith(_HOST):
        return list(map(function, items))
    return list(_host_threads().map(function, items))


def on_host(function: Callable[..., Any], like: Any, *arguments: Any, spread: bool = False) -> Any:
    """A step that only the host can take: `function` of each replication, on NumPy arrays.

    `like` has the shapes of what it returns. `spread` shares the replications among the cores.
    """
    leaves, tree = jax.tree.flatten(jax.tree.map(made, arguments))
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)]
    size = chunk_size([leaves[place] for place in places])
    if any(is_tracer(leaves[place]) for place in places):
        raise ValueError(
            "This step needs the host, so it cannot be traced. Pass options=Options(forest='device')."
        )
    if is_looking_ahead():
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype), like)
    arrays = dict(zip(places, to_host([leaves[place] for place in places]), strict=True))
    results = jax.tree.map(lambda leaf: aligned_zeros((size, *leaf.shape), leaf.dtype), like)

    def run(index: int) -> None:
        own = (one_of(arrays[place], index) if place in arrays else leaf for place, leaf in enumerate(leaves))
        returned = function(*jax.tree.unflatten(tree, own))
        jax.tree.map(lambda into, values: into.__setitem__(index, values), results, returned)

    list((on_all_cores if spread else map)(run, range(wanted_of(size))))
    return results


def shaped(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    """One replication's result, for `on_host`."""
    return jax.ShapeDtypeStruct(shape, dtype)

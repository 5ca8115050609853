"""Kernels: functions of one replication, compiled for a batch of them."""

import inspect
import threading
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, overload

import jax

Kernel = Callable[..., Any]

_FIRST_USE = threading.Lock()


@cache
def _compiler_options(many_selects: bool) -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        # The older emitters compile in two thirds of the time, but are ten times slower on a forest.
        "xla_cpu_use_fusion_emitters": many_selects,
    }
    if not many_selects:
        # Waking other threads for one block costs more than they save. A forest takes many blocks at once.
        options |= {
            "xla_cpu_multi_thread_eigen": False,
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        }
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options change between releases.
        return {}
    return options


def _for_a_batch(function: Kernel) -> Kernel:
    @wraps(function, updated=())
    def batched(placed: tuple[Any, ...], named: tuple[Any, ...], arrays: Any, shared: Any) -> Any:
        def one(*own: Any) -> Any:
            arguments = list(own)
            for place, constant in placed:
                arguments.insert(place, constant)
            return function(*arguments, **dict(named), **shared)

        leaves = jax.tree.leaves(arrays)
        if leaves and len(leaves[0]) > 1:
            return jax.vmap(one)(*arrays)
        return jax.tree.map(lambda leaf: leaf[None], one(*jax.tree.map(lambda leaf: leaf[0], arrays)))

    del batched.__wrapped__  # JAX would read the signature through it.
    return batched


@cache
def _compiled(function: Kernel, many_selects: bool) -> Any:
    options = _compiler_options(many_selects)
    return jax.jit(_for_a_batch(function), static_argnums=(0, 1), compiler_options=options)


@overload
def kernel(function: Kernel, *, static: tuple[str, ...] | None = ..., many_selects: bool = ...) -> Kernel: ...
@overload
def kernel(
    *, static: tuple[str, ...] | None = ..., many_selects: bool = ...
) -> Callable[[Kernel], Kernel]: ...
def kernel(
    function: Kernel | None = None, *, static: tuple[str, ...] | None = None, many_selects: bool = False
) -> Kernel:
    """Compile a function of one replication for a batch of them.

    Parameters named in `static` are hashable compile-time constants. Other positional arguments are pytrees
    with a leading axis of replications, and other keyword arguments are shared by the batch.
    A study is a batch of one. That case skips `vmap`, so that its conditionals stay real branches.
    """
    if function is None:
        return partial(kernel, static=static, many_selects=many_selects)
    parameters = list(inspect.signature(function).parameters)
    names = parameters[:1] if static is None else static
    if unknown := set(names) - set(parameters):
        raise TypeError(f"{function.__name__} has no parameter {min(unknown)!r} to make static.")
    places = {parameters.index(name) for name in names}

    @wraps(function)
    def call(*arguments: Any, **shared: Any) -> Any:
        placed = tuple((place, each) for place, each in enumerate(arguments) if place in places)
        arrays = tuple(each for place, each in enumerate(arguments) if place not in places)
        named = tuple((name, shared.pop(name)) for name in names if name in shared)
        with _FIRST_USE:  # Two threads would otherwise each make a copy, and compile it.
            compiled = _compiled(function, many_selects)
        return compiled(placed, named, arrays, shared)

    return call

"""Kernels: functions of one replication, compiled for a batch of them."""

import threading
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import jax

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


@cache
def _compiled(function: Callable[..., Any], many_selects: bool) -> Any:
    @wraps(function)
    def batched(static: Any, *arrays: Any, **shared: Any) -> Any:
        one = partial(function, static, **shared)
        if len(jax.tree.leaves(arrays)[0]) > 1:
            return jax.vmap(one)(*arrays)
        return jax.tree.map(lambda leaf: leaf[None], one(*jax.tree.map(lambda leaf: leaf[0], arrays)))

    return jax.jit(batched, static_argnums=0, compiler_options=_compiler_options(many_selects))


def kernel(function: Callable[..., Any], *, many_selects: bool = False) -> Callable[..., Any]:
    """Compile `function(static, *arrays, **shared)` for arrays with a leading axis of replications.

    A study is a batch of one. That case skips `vmap`, so that its conditionals stay real branches.
    """

    @wraps(function)
    def call(*arguments: Any, **shared: Any) -> Any:
        with _FIRST_USE:  # Two threads would otherwise each make a copy, and compile it.
            compiled = _compiled(function, many_selects)
        return compiled(*arguments, **shared)

    return call

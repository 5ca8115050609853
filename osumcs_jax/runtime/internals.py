"""All that we use of JAX's private parts. Should one move, kernels still run, with less stored or checked."""

import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax


def _private(module: str, name: str) -> Any:
    return getattr(sys.modules.get(f"jax._src.{module}"), name, None)


def _all_settings() -> str:
    return repr(jax.config.values)


# The settings by which `jax.jit` tells its traces apart, as this thread sees them.
trace_context: Callable[[], Hashable] = _private("config", "trace_context") or _all_settings


def jax_has_started() -> bool:
    return bool(_private("xla_bridge", "_backends"))


@contextmanager
def thread_settings(**settings: Any) -> Iterator[None]:
    """Set, for this thread alone, those of the settings that this JAX has."""
    with ExitStack() as stack:
        for name, value in settings.items():
            if callable(setting := _private("config", name)):
                stack.enter_context(setting(value))
        yield


def inputs_read(lowered: Any) -> list[int] | None:
    """The inputs that a lowered module takes, or None if it needs more than its text shows."""
    try:
        lowering = lowered._lowering
        details = lowering.compile_args
        if lowering.const_args or details["host_callbacks"] or details["keepalive"] or details.get("mut"):
            return None
        return sorted(details["kept_var_idx"])
    except (AttributeError, KeyError):
        return None

"""Plain text and JSON for the terminal. Users' text is shown, never obeyed."""

import json
import math
import sys
from typing import Any, TextIO

from osumcs_jax.messages import printable


def say(text: object = "", stream: TextIO | None = None) -> None:
    """Print a result."""
    print("\n".join(map(printable, str(text).split("\n"))), file=stream or sys.stdout, flush=True)


def tell(text: object) -> None:
    """Print a remark, which must stay out of a redirected result."""
    say(text, sys.stderr)


def as_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""From a kernel's estimate to a `Result`, with the warnings that it deserves."""

import inspect
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from osumcs_jax.core.estimators import Estimate
from osumcs_jax.core.status import SAFEGUARD_MESSAGES, Status
from osumcs_jax.estimation.problem import Problem
from osumcs_jax.estimation.results import Result

_PER_COEFFICIENT = 10
# The default mix keeps weights within about ten times their mean.
_EXTREME_WEIGHT = 20
_PACKAGE = str(Path(__file__).parents[1])


def warn(notes: list[str]) -> None:
    """Warn at the user's own line, however deep the call."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=level)


def safeguard_notes(bits: int) -> list[str]:
    return [message for flag, message in SAFEGUARD_MESSAGES.items() if bits & flag]


def _sample_notes(problem: Problem, y: np.ndarray, weight: np.ndarray) -> list[str]:
    notes, columns = [], len(problem.names)
    needed = _PER_COEFFICIENT * columns
    remedy = f"Intervals may be too narrow below {_PER_COEFFICIENT} for each; label more rows or drop terms."
    events = {"binary": min(y.sum(), (1 - y).sum()), "count": (y > 0).sum()}.get(problem.family.support)
    if len(y) < needed:
        notes.append(f"Too few labels: {len(y):,} for {columns} coefficients. {remedy}")
    if events is not None and events < needed:
        notes.append(f"Too few events: {events:,.0f} for {columns} coefficients. {remedy}")
    if weight.max() > _EXTREME_WEIGHT * weight.mean():
        notes.append(
            f"Extreme weights: the largest is {weight.max() / weight.mean():,.0f} times the mean, so a few "
            "rows may decide the estimate. Mix more uniform sampling into the design."
        )
    return notes


def report(
    problem: Problem, estimate: Estimate, rows: np.ndarray, y: np.ndarray, weight: np.ndarray, **fields: Any
) -> Result:
    status = Status(int(estimate.status))
    notes = [] if status == Status.CONVERGED else [status.message]
    notes += safeguard_notes(int(estimate.safeguards)) + _sample_notes(problem, y, weight)
    warn(notes)
    coef, cov = problem.scaling.restore(np.asarray(estimate.coef, float), np.asarray(estimate.cov, float))
    return Result(
        coef=coef,
        cov=(cov + cov.T) / 2,
        names=problem.names,
        status=status.label,
        notes=tuple(notes),
        family=problem.family,
        rows=rows,
        probabilities=1 / weight,
        outcomes=y,
        _has_offset=problem.pool.offset is not None,
        **fields,
    )

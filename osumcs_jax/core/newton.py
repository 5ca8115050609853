"""Damped Newton with a status for each fit. It never raises, so it is safe under `jit` and `vmap`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osumcs_jax.common.status import Status
from osumcs_jax.models.objective import Expansion, Objective
from osumcs_jax.models.rows import Part, mean_weight
from osumcs_jax.numerics.linalg import invert, matmul

MAX_STEPS = 100
_RUNNING = -1
# Under separation some variance grows e-fold with every step, for ever; near a maximum none moves.
_STEADY_GROWTH, _RUNAWAY_GROWTH = 1.1, 1.5


class Solution(NamedTuple):
    """The last iterate, which means nothing unless the status is `Status.CONVERGED`."""

    coef: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    def failing(self, separated: Array | bool) -> "Solution":
        return self._replace(status=jnp.where(separated, Status.SEPARATED.value, self.status))

    def or_else(self, other: Array | float) -> Array:
        """The coefficients, or `other` if the fit failed."""
        return jnp.where(self.converged, self.coef, other)


class _Point(NamedTuple):
    coef: Array
    value: Array
    direction: Array
    decrement: Array  # Twice the gain that the full step promises.
    variances: Array
    growth: Array


class _State(NamedTuple):
    point: _Point
    step_size: Array
    steps: Array
    status: Array


def expand(model: Objective, parts: Sequence[Part], coef: Array, ridge: Array | float = 0.0) -> Expansion:
    """F − ½ Σ ridge · coef², to second order."""
    sums = model.expand(parts, coef)
    return sums._replace(
        value=sums.value - 0.5 * (ridge * coef**2).sum(),
        gradient=sums.gradient - ridge * coef,
        information=sums.information + ridge * jnp.eye(len(coef), dtype=coef.dtype),
    )


def newton(
    model: Objective,
    parts: Sequence[Part],
    start: Array,
    ridge: Array | float = 0.0,
    *,
    line_search: bool = True,
    tolerance: float | None = None,
) -> Solution:
    """Maximise the weighted log-likelihood of `parts`, less a ridge penalty.

    It stops once the squared step, in standard errors, is below `tolerance`, and then takes that step.
    Only a working fit, whose status hardly matters, gives a tolerance.
    No test depends on the units of a column or of the weights. Backtracking shares the loop with the
    steps, so under `vmap` no fit waits in an inner loop for another.
    """
    dtype, ridge = start.dtype, ridge + model.padding(parts[0])
    eps = float(jnp.finfo(dtype).eps)
    unit = mean_weight(parts[0], dtype)
    negligible = eps**0.5 * unit
    small = negligible if tolerance is None else tolerance * unit
    rough = tolerance is not None
    if model.quadratic:
        fixed = expand(model, parts, start, ridge).information
        fixed_inverse = invert(fixed)

    def step(state: _State) -> _State:
        old, size, first = state.point, state.step_size, state.steps == 0
        coef = old.coef + size * old.direction
        at = expand(model, parts, coef, ridge)
        hessian, inverse = (
            (fixed, fixed_inverse) if model.quadratic else (at.information, invert(at.information))
        )
        direction = inverse.times(at.gradient)
        growth = jnp.where(first, 1.0, (inverse.diagonal / old.variances).max())
        new = _Point(coef, at.value, direction, (direction * at.gradient).sum(), inverse.diagonal, growth)

        finite = jnp.isfinite(new.value + new.decrement + hessian.sum())
        dispersion = at.squared_slope / jnp.maximum(at.curvature, jnp.finfo(dtype).tiny)
        rounding = (16 * eps) ** 2 * (jnp.abs(jnp.diagonal(hessian)) * coef**2).sum()
        accepted = first | (model.quadratic or not line_search)
        # Near the maximum a gain drowns in the rounding of the sum, so a smaller decrement counts too.
        accepted |= finite & (new.value - old.value >= 1e-4 * size * old.decrement - 16 * eps * at.magnitude)
        accepted |= finite & (new.decrement < old.decrement) & (old.decrement < 1e-4 * unit * dispersion)

        converged = (
            ~first & ((growth < _STEADY_GROWTH) | rough) & (new.decrement <= small * dispersion + rounding)
        )
        runaway = (growth > _RUNAWAY_GROWTH) & (old.decrement <= negligible + rounding)
        collapsed = jnp.where(
            line_search & (old.growth > _RUNAWAY_GROWTH), Status.SEPARATED.value, Status.SINGULAR.value
        )
        status = jnp.where(runaway, Status.SEPARATED.value, _RUNNING)
        # From each pivot's sign.
        concave = rough or (matmul(inverse.root, hessian) * inverse.root).sum(1).min() > -0.5
        level = jnp.where(concave, Status.CONVERGED.value, Status.NO_MAXIMUM.value)
        status = jnp.where(converged, level, status)
        status = jnp.where(inverse.kept.all(), status, collapsed)
        status = jnp.where(finite, status, Status.NON_FINITE.value)
        # While the curvature keeps falling, as near separation, a full step falls short.
        stride = 1 + (rough & (growth > _RUNAWAY_GROWTH) & (new.decrement > 4 * small * dispersion)).astype(
            dtype
        )
        far_off = ~finite | (old.value - new.value > 10 * size * old.decrement)
        return _State(
            jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old),
            jnp.where(accepted, stride, size * jnp.where(far_off, 0.1, 0.5).astype(dtype)),
            state.steps + 1,
            jnp.where(accepted, status, _RUNNING).astype(jnp.int32),
        )

    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    origin = _Point(start, zero, jnp.zeros_like(start), zero, jnp.ones_like(start), one)
    end = lax.while_loop(
        lambda state: (state.status == _RUNNING) & (state.steps < MAX_STEPS),
        step,
        _State(origin, one, jnp.int32(0), jnp.int32(_RUNNING)),
    )
    last_step = jnp.where(end.status == Status.CONVERGED.value, end.point.direction, 0.0)
    status = jnp.where(end.status == _RUNNING, Status.OUT_OF_STEPS.value, end.status)
    return Solution(end.point.coef + last_step, status)


def quick_fit(
    model: Objective,
    parts: Sequence[Part],
    start: Array,
    ridge: Array | float = 0.0,
    *,
    line_search: bool = True,
    tolerance: float | None = None,
) -> Solution:
    """`newton` for working models: a quadratic one takes its one step, without a pass to refine it."""
    if not model.quadratic:
        return newton(model, parts, start, ridge, line_search=line_search, tolerance=tolerance)
    at = expand(model, parts, start, ridge + model.padding(parts[0]))
    inverse = invert(at.information)
    coef = start + inverse.times(at.gradient)
    status = jnp.where(inverse.kept.all(), Status.CONVERGED.value, Status.SINGULAR.value)
    return Solution(
        coef, jnp.where(jnp.isfinite(coef).all(), status, Status.NON_FINITE.value).astype(jnp.int32)
    )


def with_fallback(solve: Callable[[Array], Solution], like: Array) -> tuple[Solution, Array]:
    """Run `solve(False)` and, if that fails, `solve(True)`; the solver is compiled once for both.

    Returns the solution and whether the fallback was needed.
    """
    attempts, solution = lax.while_loop(
        lambda state: (state[0] < 2) & ~state[1].converged,
        lambda state: (state[0] + 1, solve(state[0] > 0)),
        (jnp.int32(0), Solution(jnp.zeros_like(like), jnp.int32(_RUNNING))),
    )
    return solution, attempts > 1


def newton_from_guess(model: Objective, parts: Sequence[Part], guess: Array) -> Solution:
    """Start from a guess and, if that fails, from the model's own start.

    At a guess, one extreme row can swamp the information, and far along a ray of separation Newton can
    only say "singular".
    """
    start = model.start(parts[0].x.shape[-2], guess.dtype)
    return with_fallback(lambda anew: newton(model, parts, jnp.where(anew, start, guess)), guess)[0]

"""The GLM: a model whose derivatives are taken in the linear predictor η, one number for each row."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from osumcs_jax.common.settings import check_choice
from osumcs_jax.common.supports import COUNTS, SUPPORT_RANGES
from osumcs_jax.models.objective import Expansion, Linearised, Objective, Tracer
from osumcs_jax.models.rows import Completed, Part, Rows, in_use
from osumcs_jax.models.squares import Along, Mixture, Slopes, Squares, Vectors, spread_about_mean
from osumcs_jax.numerics.linalg import matmul, ratio, sum_leading


@dataclass(frozen=True)
class Family(Objective):
    """A GLM family.

    Attributes:
        name: What summaries call it.
        log_likelihood: ℓ(η, y), elementwise in `jax.numpy`. Terms free of η may be left out.
        mean: E[y] as a function of η, elementwise.
        support: "real", "binary", "unit", "count", "nonnegative" or "positive".
        quadratic: ℓ is quadratic in η, so one Hessian serves every Newton step.
    """

    name: str
    log_likelihood: Callable[[Array, Array], Array]
    mean: Callable[[Array], Array]
    support: str = "real"
    _: KW_ONLY
    quadratic: bool = False
    takes_mean = expects = True

    def __post_init__(self) -> None:
        check_choice("support", self.support, SUPPORT_RANGES)
        if not (callable(self.log_likelihood) and callable(self.mean)):
            raise ValueError("A Family takes a name, then two functions: log_likelihood(eta, y), mean(eta).")

    @property
    def takes_counts(self) -> bool:
        return self.support in COUNTS

    def derivatives(self, rows: Part, theta: Array) -> tuple[Array, ...]:
        """Unweighted ℓ, ℓ′ and −ℓ″ of unblocked rows."""
        terms = _derivatives(self.log_likelihood, rows.predictor(theta), rows.y)
        return tuple(jnp.where(in_use(rows), term, 0.0) for term in terms)

    def expand_rows(self, rows: Part, theta: Array) -> Expansion:
        value, slope, curvature = self.derivatives(rows, theta)
        value, score, curvature = (rows.term_weight * term for term in (value, slope, curvature))
        objective, *scales = _sums(value, *map(jnp.abs, (value, score * slope, curvature)))
        return Expansion(objective, rows.sums(score), rows.gram(curvature), *scales)

    def linearise(self, rows: Part, theta: Array) -> Linearised:
        _, slope, curvature = self.derivatives(rows, theta)
        if isinstance(rows, Completed):
            each = rows.probability * jnp.abs(curvature)
            shape = Mixture(rows.whole_x, ratio(each, sum_leading(each)))
            scores = Vectors(rows.combined(rows.probability * slope))
            return Linearised(scores, shape, sum_leading(each), sum_leading(rows.probability * slope**2))

        def least_miss(sampled: Array) -> Array:
            eta = jnp.where(rows.weight != 0, rows.predictor(theta), 0.0)
            step = 1.0 if self.support == "binary" else jnp.minimum((sampled * rows.y).max(), 1.0)
            one, zero = (_derivatives(self.log_likelihood, eta, jnp.full_like(eta, y))[1] for y in (step, 0))
            return (one - zero) ** 2

        flips = self.support == "binary"
        miss = least_miss if flips or self.takes_counts else None
        return Linearised(Slopes(rows, [slope]), Along(rows), jnp.abs(curvature), slope**2, miss, flips)

    def surprise(self, rows: Part, theta: Array) -> Squares:
        if isinstance(rows, Completed):
            return spread_about_mean(
                rows.whole_x * self.derivatives(rows, theta)[1][:, None], rows.probability
            )
        if rows.variance is None:  # The family's own, under which a score's variance is its information.
            return Along(rows, jnp.abs(self.derivatives(rows, theta)[2]))
        # ∂ℓ′/∂y turns a residual into a score. It is one for a canonical link.
        _, scale = jax.jvp(
            lambda y: self.derivatives(rows._replace(y=y), theta)[1], (rows.y,), (jnp.ones_like(rows.y),)
        )
        return Along(rows, rows.variance * scale**2)

    def expect(self, rows: Rows, theta: Array) -> Rows:
        return rows._replace(y=self.mean(rows.predictor(theta)))

    def predict(self, theta: Array, x: Array, offset: Array) -> Array:
        return self.mean((matmul(theta, x) + offset)[None])[0]

    def traced(self, trace: Tracer) -> Self:
        return replace(
            self,
            log_likelihood=trace(self.log_likelihood, lambda function: _derivatives(function, *_probe())),
            mean=trace(self.mean, lambda function: function(_probe()[0])),
        )


def _probe() -> tuple[Array, Array]:
    return jnp.linspace(-1, 1, 3), jnp.linspace(0, 1, 3)


def _derivatives(log_likelihood: Callable[[Array, Array], Array], eta: Array, y: Array) -> tuple[Array, ...]:
    ones = jnp.ones_like(eta)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda point: log_likelihood(point, y), (at,), (ones,))

    (value, slope), (_, second) = jax.jvp(with_slope, (eta,), (ones,))
    return value, slope, -second


def _sums(*terms: Array) -> Sequence[Array]:
    """The sum of each. Stacked, no term overwrites its input, which XLA's CPU code would do unvectorised."""
    stacked = jnp.stack([term.reshape(-1) for term in terms])
    return list(matmul(stacked, jnp.ones(stacked.shape[1], stacked.dtype)))

"""Cross-fitted ridge regressions of a column on its terms, and the convex weights that stack them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osumcs_jax.common.supports import SUPPORT_RANGES
from osumcs_jax.core.newton import quick_fit
from osumcs_jax.imputers.folds import FOLDS
from osumcs_jax.imputers.terms import Role
from osumcs_jax.models.families import GAUSSIAN
from osumcs_jax.models.glm import Family
from osumcs_jax.models.rows import Rows, for_many_fits
from osumcs_jax.numerics.blocks import shift
from osumcs_jax.numerics.linalg import gram, matmul, ratio

# An intercept on a log or logit scale needs a little penalty too, or one class would send it to infinity.
INTERCEPT_RIDGE_ROWS = 0.05
OUT = 1e12  # A penalty that removes a term, so that all candidates share one solver.
_STACK_STEPS, _LEAST_STACK_GAIN = 40, 1e-4
# What the squared distance of a stack's weights from its favourite costs, in typical labels' losses.
_LOYALTY = 2.0

Ridges = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Menu:
    """Each candidate's penalty on each `Role` but the intercept, in rows of data. Those it omits are out.

    They run from a plain fit to one that leans on the surrogates alone, and the stack chooses among them.
    While labels are few, it keeps close to the last candidate of the `favoured` kind.
    """

    linear: Ridges
    glm: Ridges
    favoured: str | None = None

    @classmethod
    def for_mean(cls, family: Family) -> "Menu":
        """The model's own GLM is among them, which keeps a useless surrogate harmless."""
        linear, alone = ((0.0, 0.0), (0.05, 0.05, 2.0), (300.0, 0.3, 20.0, 2.0)), (0.5,)
        if family == GAUSSIAN:
            return cls((alone, *linear), (), "linear")
        if family.quadratic:
            return cls(linear, (alone,), "linear")
        # A logit keeps a prediction within bounds, but a logarithm lets it explode.
        favoured = "glm" if SUPPORT_RANGES[family.support][1] == 1 else "linear"
        return cls(linear, (alone, (0.1, 0.05, 1.0), (50.0, 0.01, 2.0, 2.0)), favoured)

    def favourite(self, fitted: "Candidates") -> int | None:
        """Its place among the predictions."""
        return (
            None
            if self.favoured is None
            else len(fitted.glm) + len(fitted.linear) * (self.favoured == "linear") - 1
        )


FOR_NUMBER = Menu(
    ((1e-4, 1e-4), (5.0, 0.05, 10.0, OUT, 30.0, 30.0), (200.0, 0.05, 100.0, OUT, 400.0, 400.0)), ()
)
FOR_LEVEL = Menu((), ((0.1, 0.05), (1.0, 0.1, 1.0, OUT, 3.0, 5.0), (20.0, 0.1, 3.0, OUT, 50.0, 100.0)))


class Candidates(NamedTuple):
    """Coefficients are (candidates, folds, terms); fold k's never saw a label of fold k."""

    glm: Array
    linear: Array
    ceiling: Array
    lattice_variance: Array


def ridge_scales(x: Array, used: Array, otherwise: Array | float) -> Array:
    """Each column's variance among the used rows, or its variance in the pool where those rows never vary."""
    share = used.astype(x.dtype) / jnp.maximum(used.sum(), 1).astype(x.dtype)
    variance = matmul((x - matmul(x, share)[:, None]) ** 2, share)
    return jnp.where((otherwise > 0) & (variance > 1e-9 * otherwise), variance, otherwise)


def penalties(ridges: Ridges, intercept: float, role: Array, z: Array, used: Array) -> Array:
    """(candidates, terms). Even a plain fit gets enough to keep collinear terms finite."""
    least = float(jnp.finfo(z.dtype).eps) ** 0.6 * used.sum().astype(z.dtype)
    by_role = [(intercept, *each, *[OUT] * len(Role))[: len(Role)] for each in ridges]
    table = jnp.asarray(np.array(by_role), z.dtype)[:, role]
    return jnp.maximum(table, least * (role > 0)) * ridge_scales(z, used, jnp.ones(len(z), z.dtype))


def cross_fit(family: Family, rows: Rows, folds: Array, ridges: Array, start: Array | float = 0.0) -> Array:
    """Coefficients for each ridge and fold. Weights are scaled to mean one, so a ridge counts in rows."""
    used = (rows.weight != 0).sum().astype(rows.x.dtype)
    weight = rows.weight * used / jnp.maximum(rows.weight.sum(), 1e-30)
    rows, folds = for_many_fits(rows._replace(weight=weight), folds)

    def fit(ridge: Array, fold: Array) -> Array:
        kept = rows._replace(weight=jnp.where(folds == fold, 0.0, rows.weight))
        # Any coefficients give a valid estimate, so the last iterate serves whatever its status.
        coef = quick_fit(family, [kept], jnp.zeros_like(ridge) + start, ridge, tolerance=1.0).coef
        return jnp.where(jnp.isfinite(coef).all(), coef, 0.0)

    def fit_folds(ridge: Array) -> Array:
        return jax.vmap(fit, (None, 0))(ridge, jnp.arange(FOLDS))

    # Each vmap traces the solver's loops again.
    return fit_folds(ridges[0])[None] if len(ridges) == 1 else jax.vmap(fit_folds)(ridges)


def by_fold(coef: Array, z: Array, folds: Array) -> Array:
    """Each candidate's linear predictor, with every row using its own fold's coefficients."""
    everyone = matmul(coef.reshape(-1, len(z)), z).reshape(*coef.shape[:2], -1)
    return lax.select_n(jnp.broadcast_to(folds, everyone[:, 0].shape), *everyone.transpose(1, 0, 2))


def fit_candidates(family: Family, menu: Menu, rows: Rows, role: Array, folds: Array) -> Candidates:
    """Fit the menu to `rows` of terms, once for each of their rows of weights."""
    z, y, weights, used = rows.x, rows.y, rows.weight, rows.weight[-1] != 0

    def fitted(family: Family, ridges: Ridges, intercept: float, offset: Array | None) -> Array:
        if not ridges:
            return jnp.zeros((0, FOLDS, len(z)), z.dtype)
        each = penalties(ridges, intercept, role, z, used)
        # The root is a compromise: full weights are noisy, and none would follow rows picked by outcome.
        return jnp.concatenate(
            [cross_fit(family, Rows(z, y, jnp.sqrt(w), offset), folds, each) for w in weights]
        )

    glm = fitted(family, menu.glm, INTERCEPT_RIDGE_ROWS * (not family.quadratic), rows.offset)
    linear = fitted(GAUSSIAN, menu.linear, 0.0, None)
    errors = jnp.where(weights[0] != 0, y - by_fold(linear[:1], z, folds), 0.0) if menu.linear else y[None]
    lattice_variance = (weights[0] * errors[0] ** 2).sum() / jnp.maximum(weights[0].sum(), 1e-30)
    return Candidates(glm, linear, 2 * jnp.where(used, y, 0.0).max() + 1, lattice_variance)


def _nearest_counts(prediction: Array, variance: Array) -> Array:
    """The mean of a count that is normal about `prediction`. A sharp surrogate then reveals y outright."""
    nearest = jnp.maximum(jnp.round(prediction), 0.0)
    variance = jnp.clip(variance, 1e-6, 0.25)
    up = jnp.exp((prediction - nearest - 0.5) / variance)
    down = jnp.where(nearest > 0, jnp.exp(jnp.minimum((nearest - prediction - 0.5) / variance, 0.0)), 0.0)
    return nearest + (up - down) / (1 + up + down)


def predict_candidates(
    family: Family, fitted: Candidates, z: Array, offset: Array | None, folds: Array
) -> Array:
    """(candidates, rows), within the range of the family's support."""
    low, high = SUPPORT_RANGES[family.support]
    eta = by_fold(jnp.concatenate([fitted.glm, fitted.linear]), z, folds)
    glm, linear = family.mean(shift(eta[: len(fitted.glm)], offset)), eta[len(fitted.glm) :]
    if low == 0:  # An exponential mean can explode on a row unlike any labelled one.
        glm = jnp.minimum(glm, fitted.ceiling)
    parts = [glm, linear]
    if family.takes_counts or family.support == "binary":
        parts.append(_nearest_counts(jnp.minimum(linear[:1], high), fitted.lattice_variance))
    return jnp.clip(jnp.concatenate(parts), low, high)


def typical_loss(losses: Array) -> Array:
    """The total over Kish's count of its terms. One more free parameter gains about this much by chance."""
    return (losses * ratio(losses, losses.sum())).sum()


def stack_weights(residuals: Array, weight: Array, favourite: int | None = None) -> Array:
    """The non-negative weights, summing to one, with the least weighted squared residual.

    Leaving the `favourite` costs what it might gain by chance: nothing, if some candidate is always right.

    Each step moves weight between the two candidates where that gains most. The steepest pair would not
    do: a step leaves two slopes tied, and then rounding would steer the next.
    """
    residuals = jnp.where(weight != 0, residuals, 0.0)
    loss = gram(residuals, weight)
    if favourite is not None:
        away = np.eye(len(loss)) - np.eye(len(loss))[favourite]
        chance = typical_loss(weight * residuals[jnp.argmin(jnp.diagonal(loss))] ** 2)
        loss += _LOYALTY * chance * jnp.asarray(away @ away.T, loss.dtype)
    own = jnp.diagonal(loss)
    distance = own[:, None] + own - 2 * loss
    distinct = distance > jnp.finfo(loss.dtype).eps ** 0.6 * (own[:, None] + own)

    def transfer(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shares, steps, _ = state
        slope = (loss * shares).sum(1)
        drop = slope[:, None] - slope
        amount = jnp.where(distinct, jnp.clip(drop / distance, 0.0, shares[:, None]), 0.0)
        gain = amount * (2 * drop - amount * distance)
        moved = jnp.where(jnp.arange(gain.size).reshape(gain.shape) == jnp.argmax(gain), amount, 0.0)
        worthwhile = gain.max() > _LEAST_STACK_GAIN * own.min()
        return shares + (moved.T - moved).sum(1), steps + 1, worthwhile

    best = jax.nn.one_hot(jnp.argmin(own), len(loss), dtype=loss.dtype)
    start = best, jnp.int32(0), jnp.bool_(True)
    return lax.while_loop(lambda state: state[2] & (state[1] < _STACK_STEPS), transfer, start)[0]

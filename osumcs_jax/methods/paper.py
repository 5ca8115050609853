"""The paper's three methods: `uniform`, `osumc` and `osumcs`, each as a design and an estimator."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osumcs_jax.core.blocks import Pool, map_blocks, shift, take_rows
from osumcs_jax.core.estimators import Estimate, Surrogate, augmented_estimate, weighted_estimate
from osumcs_jax.core.families import Family
from osumcs_jax.core.likelihood import Rows, pair_products
from osumcs_jax.core.linalg import Inverse, matmul
from osumcs_jax.core.newton import Solution, newton, newton_from_guess, quick_fit
from osumcs_jax.core.status import Status
from osumcs_jax.methods.batch import Batch, Design, Labelled, Spec
from osumcs_jax.methods.influence import Pilot, expected_curvature, fit_pilot, leverage, score_scale
from osumcs_jax.methods.learners import Learner, Table, features
from osumcs_jax.runtime.compiling import kernel

# E[y²] − 2μE[y] + μ² from two forests can be negative. This share of its pilot mean is its floor.
_MOMENT_FLOOR = 1e-2


class _Sample(NamedTuple):
    """The drawn rows, gathered once for all budgets."""

    columns: Pool
    products: Array | None

    def rows(self, y: Array, weight: Array) -> Rows:
        return Rows(self.columns.x, y, weight, self.columns.offset, self.products)


def _zero_coefficients(batch: Batch) -> np.ndarray:
    replications, _, columns, _ = batch.pool.x.shape
    return np.zeros((replications, columns), batch.pool.x.dtype)


def uniform_design(batch: Batch, labelled: Labelled | None) -> Design:
    start = _zero_coefficients(batch)
    none = np.zeros(len(start), np.int32)
    return Design(batch.pool.valid.astype(start.dtype), start, none, none)


def osumc_design(batch: Batch, labelled: Labelled) -> Design:
    """√b″(η̂) · ‖L Ĥ⁻¹x‖ (Zhang, Ning & Ruppert 2021)."""
    pilot = batch.once(fit_pilot, labelled)
    score = _osumc_score(batch.spec.family, *batch.once(_pool_leverage, pilot))
    return Design(score, pilot.coef, pilot.status, pilot.safeguards)


def osumcs_design(batch: Batch, labelled: Labelled) -> Design:
    """√Ê[(y − μ̂)² given s, x] · ‖L Ĥ⁻¹x‖ (Shen & Ning, Theorem 3)."""
    options, family = batch.options, batch.spec.family
    pilot = batch.once(fit_pilot, labelled)
    eta, lever = batch.once(_pool_leverage, pilot)
    fits = batch.once(_surrogate_fits) if options.residual_features else ()
    derived, table, residual = _training_table(_trimmed(batch.spec), batch.pool, labelled, eta, fits)
    table, residual = jax.device_get((table, residual))
    # Trees hold float32, so targets are brought to a unit scale.
    unit = np.sqrt((residual**2).sum(1) / table.used.sum(1).clip(1))[:, None]
    unit[~(unit > 0)] = 1
    if options.moment == "separate":
        targets = [np.asarray(labelled.y) / unit, (np.asarray(labelled.y) / unit) ** 2]
    else:
        targets = [np.abs(residual / unit) ** (2 if options.moment == "squared" else 1)]
    learned = [
        Learner(batch, options.variance_model, table, target, purpose).predict_pool(derived)
        for purpose, target in enumerate(targets)
    ]
    score = _osumcs_score((family, options.moment), eta, lever, learned, unit)
    return Design(score, pilot.coef, pilot.status, pilot.safeguards)


def weighted(batch: Batch, labelled: Labelled, start: Array | None) -> Estimate:
    """The fit with weights 1/π, for each row of weights."""
    return _weighted(batch, labelled, start)[0]


def augmented(batch: Batch, labelled: Labelled, start: Array | None) -> Estimate:
    """The weighted fit corrected by the surrogates' fits, for each row of weights."""
    sample, fits = batch.once(_sample, labelled.rows), batch.once(_surrogate_fits)
    return _augment(_trimmed(batch.spec), *_weighted(batch, labelled, start), sample, labelled, fits)


def _weighted(batch: Batch, labelled: Labelled, start: Array | None) -> tuple[Estimate, Inverse]:
    static = batch.spec.family, batch.spec.target, batch.spec.line_search, batch.census
    guess = _zero_coefficients(batch) if start is None else start
    return _fit_weighted(static, batch.once(_sample, labelled.rows), labelled, guess)


def _sample(batch: Batch, rows: Array) -> _Sample:
    return _take_rows(None, batch.pool, rows)


@kernel
def _take_rows(_: None, pool: Pool, rows: Array) -> _Sample:
    columns = take_rows(pool, rows)
    return _Sample(columns, pair_products(columns.x))


def _trimmed(spec: Spec) -> Spec:
    """Without the fields that these kernels ignore, which would only split their compiled code."""
    return spec._replace(smooth=(), criterion="", target="")


def _pool_leverage(batch: Batch, pilot: Pilot) -> tuple[Array, Array]:
    return _predictor_and_leverage(None, batch.pool, pilot)


@kernel
def _predictor_and_leverage(_: None, pool: Pool, pilot: Pilot) -> tuple[Array, Array]:
    def of_block(block: Pool) -> tuple[Array, Array]:
        return shift(matmul(pilot.coef, block.x), block.offset), leverage(pilot.influence, block.x)

    return map_blocks(of_block, pool)


@kernel
def _osumc_score(family: Family, eta: Array, lever: Array) -> Array:
    return jnp.sqrt(jnp.abs(expected_curvature(family, eta))) * lever


@kernel
def _osumcs_score(
    static: tuple[Family, str], eta: Array, lever: Array, learned: list[Array], unit: Array
) -> Array:
    family, moment = static
    first = learned[0].astype(eta.dtype)
    if moment == "separate":
        mean = family.mean(eta) / unit
        spread = jnp.sqrt(jnp.maximum(learned[1] - 2 * mean * first + mean**2, _MOMENT_FLOOR))
    else:
        spread = jnp.maximum(first, 1e-12) ** (0.5 if moment == "squared" else 1.0)
    return spread * score_scale(family, eta) * lever


def _surrogate_offset(spec: Spec, working: Family, rows: Pool) -> Array | None:
    """An offset belongs to the outcome's scale, so only a surrogate of the same family shares it."""
    return rows.offset if working == spec.family else None


def _surrogate_fits(batch: Batch) -> tuple[Solution, ...]:
    return _fit_surrogates(_trimmed(batch.spec), batch.pool)


@kernel
def _fit_surrogates(spec: Spec, pool: Pool) -> tuple[Solution, ...]:
    start = jnp.zeros(pool.x.shape[1], pool.x.dtype)
    return tuple(
        quick_fit(
            working,
            [Rows(pool.x, pool.helpers[:, column], pool.valid, _surrogate_offset(spec, working, pool))],
            start,
        )
        for column, working in enumerate(spec.surrogate_families)
    )


@kernel
def _training_table(
    spec: Spec, pool: Pool, labelled: Labelled, eta: Array, fits: tuple[Solution, ...]
) -> tuple[Array, Table, Array]:
    """The pool's derived features (η̂ and each surrogate's residual), and the pilot's rows and residuals."""

    def derive(block: Pool, block_eta: Array) -> Array:
        columns = [block_eta]
        for values, working, fit in zip(block.helpers, spec.surrogate_families, fits, strict=False):
            coef = jnp.where(fit.status == Status.CONVERGED.value, fit.coef, 0.0)
            columns.append(
                values - working.mean(shift(matmul(coef, block.x), _surrogate_offset(spec, working, block)))
            )
        return jnp.stack(columns)[: len(columns) if fits else 0].astype(jnp.float32)

    derived = map_blocks(derive, pool, eta)
    sample, sample_derived, sample_eta = take_rows((pool, derived, eta), labelled.rows)
    used = labelled.weight != 0
    residual = jnp.where(used, labelled.y - spec.family.mean(sample_eta), 0.0)
    return derived, Table(features(sample, sample_derived), labelled.rows, used), residual


@kernel
def _fit_weighted(
    static: tuple[Family, str, bool, bool], sample: _Sample, labelled: Labelled, start: Array
) -> tuple[Estimate, Inverse]:
    family, target, line_search, census = static
    solve = newton_from_guess if line_search else partial(newton, line_search=False)

    def for_budget(weight: Array) -> tuple[Estimate, Inverse]:
        rows = sample.rows(labelled.y, weight)
        estimate, bread = weighted_estimate(family, rows, solve(family, [rows], start), target)
        return estimate if census else estimate._replace(census_cov=None), bread

    return jax.vmap(for_budget)(labelled.weight)


@kernel
def _augment(
    spec: Spec,
    weighted: Estimate,
    bread: Inverse,
    sample: _Sample,
    labelled: Labelled,
    fits: tuple[Solution, ...],
) -> Estimate:
    surrogates = [
        Surrogate(values, _surrogate_offset(spec, working, sample.columns), fit)
        for values, working, fit in zip(sample.columns.helpers, spec.surrogate_families, fits, strict=False)
    ]

    def for_budget(weight: Array, weighted: Estimate, bread: Inverse) -> Estimate:
        return augmented_estimate(
            spec.family,
            sample.rows(labelled.y, weight),
            weighted,
            bread,
            spec.surrogate_families,
            surrogates,
            guard=spec.safeguards,
            line_search=spec.line_search,
        )

    return jax.vmap(for_budget)(labelled.weight, weighted, bread)

"""Users' functions as steps of the engine: traced on the device, or called on the host."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osumcs_jax.common.status import Safeguard, Status
from osumcs_jax.core.inference import Estimate, conclude
from osumcs_jax.core.newton import Solution
from osumcs_jax.core.survey import Survey
from osumcs_jax.imputers.evidence import Aim, Cheap, Labelled, Seed
from osumcs_jax.methods.design import Design, Wave
from osumcs_jax.methods.efficient import completions_of
from osumcs_jax.methods.recipe import OwnFunction, Step
from osumcs_jax.methods.sample import Breach, Needed, Sample, draw_of, estimate_of, metric_of, score_of
from osumcs_jax.methods.thin import thin_terms
from osumcs_jax.methods.unit_scores import leading_rows, over_units, usable_rows
from osumcs_jax.models.objective import Objective
from osumcs_jax.models.rows import Completions
from osumcs_jax.numerics.blocks import in_blocks, out_of_blocks, put_rows
from osumcs_jax.numerics.linalg import ratio
from osumcs_jax.numerics.random import folded, ordinary_key
from osumcs_jax.runtime.stages import on_host, shaped, stage
from osumcs_jax.runtime.tracing import anew, code_of

_PURPOSES = {"design": 10, "estimator": 11, "draw": 12, "metric": 13}
# What a draw adds up to may stray from its expectation by so many standard deviations, and rounding by this.
_STRAY_DEVIATIONS, _SPARE_ROWS = 6.5, 10


def as_it_is_now(own: OwnFunction) -> OwnFunction:
    """To be traced and watched afresh, since what it reads may have changed."""
    return replace(own, function=anew(own.function) if own.jit else own.function, reads=set())


def design(own: OwnFunction, aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave) -> Design:
    """A score or a probability that is not finite fails its replication."""
    valid, survey = cheap.pool.valid, cheap.survey.of_labels
    if own.role == "design":
        return _as_design(_apply(own, aim, cheap, labelled, wave), valid, survey, aim.options.mix == 0)
    if wave.size is None:
        raise Needed("size")
    drawn, raised = _apply(own, aim, cheap, labelled, wave)
    return _as_draw(drawn, raised, valid, survey, labelled, wave.probabilities(), np.int32(wave.size))


def metric(
    own: OwnFunction, aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave, estimate: Estimate, truth: Any
) -> Any:
    return _apply(own, aim, cheap, labelled, wave, estimate, truth)


def estimator(
    own: OwnFunction, aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave, start: Any
) -> Estimate:
    """Its estimate is in the user's coordinates. NaN, infinity or a negative variance is a failed fit."""
    return _as_estimate(*_apply(own, aim, cheap, labelled, wave), thin_terms(aim, cheap, labelled))


class _Call(NamedTuple):
    """A function, and all of its sample that is no array."""

    own: OwnFunction
    model: Objective
    target: str
    wave: int
    size: int | None
    is_weighted: bool

    @classmethod
    def of(cls, own: OwnFunction, aim: Aim, cheap: Cheap, wave: Wave) -> "_Call":
        return cls(own, aim.model, aim.rules.target, wave.number, wave.size, cheap.survey.weight is not None)

    def __call__(self, arrays: dict[str, Any], random: Any, estimate: Any = None, truth: Any = None) -> Any:
        constants: dict[str, Any] = {"target": self.target, "wave": self.wave, "size": self.size}
        sample = Sample(**arrays, **constants, family=self.model, random=random, truth=truth, _watch=self.own)
        if self.own.role == "metric":
            return metric_of(self.own, sample, estimate)
        if self.own.role == "estimator":
            return estimate_of(self.own, sample, self.is_weighted)
        return (score_of if self.own.role == "design" else draw_of)(self.own, sample)


def _ingredients(reads: set[str], aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave) -> tuple[Any, ...]:
    """The arguments of `_sample_arrays`, without the fields that are not read."""
    completions = completions_of(aim, cheap, labelled, wave.seed)[1] if "predictions" in reads else None
    probabilities = wave.probabilities() if "probabilities" in reads else None
    return cheap._replace(past=None, costly=None), labelled, probabilities, completions


def _apply(own: OwnFunction, aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave, *more: Any) -> Any:
    call = _Call.of(own, aim, cheap, wave)
    while True:
        arrays = _ingredients(own.reads, aim, cheap, labelled, wave)
        try:
            if own.jit:
                return _on_device(call, wave.seed, arrays, more)
            return on_host(
                partial(_in_numpy, call), _shapes(own.role, aim, cheap), wave.seed, _arrays(*arrays)
            )
        except Needed as needed:
            if needed.args == ("size",):  # Only the caller can design each budget's wave apart.
                raise


def _shapes(role: str, aim: Aim, cheap: Cheap) -> Any:
    """Of what a function returns."""
    dtype, rows = cheap.pool.helpers.dtype, (cheap.columns.size,)
    if role == "estimator":
        count, code = aim.model.parameter_count(cheap.columns.x), shaped((), np.int32)
        return shaped((count,), dtype), shaped((count, count), dtype), code, code
    return shaped(rows, dtype) if role == "design" else (shaped(rows, bool), shaped(rows, dtype))


def _sample_arrays(
    cheap: Cheap, labelled: Labelled, probabilities: Any, completions: Completions | None
) -> dict[str, Any]:
    pool, size, (y, _, x, offset) = cheap.pool, cheap.columns.size, labelled.revealed
    assert cheap.given is not None
    rows = jnp.where(labelled.weight[0] != 0, labelled.rows, size)

    def on_labelled(values: Array, otherwise: float = jnp.nan) -> Array:
        return (
            jnp.full((size, *values.shape[:-1]), otherwise, pool.helpers.dtype)
            .at[rows]
            .set(values.T, mode="drop")
        )

    def whole(blocked: Array | None) -> Array | None:
        return None if blocked is None else out_of_blocks(blocked, size).T

    X, weights, cluster, strata, unit = cheap.given
    if offset is None:
        offset = jnp.zeros(size, X.dtype) if pool.offset is None else whole(pool.offset)
    else:
        offset = on_labelled(offset)
    return {
        "X": X if pool.varying is None else X.at[:, pool.varying.columns].set(on_labelled(x)),
        "s": whole(pool.helpers[:, : cheap.columns.surrogates]),
        "offset": offset,
        "y": on_labelled(y)
        if pool.outcome is None
        else whole(pool.outcome if y.ndim == 1 else pool.outcome[:, : len(y)]),
        "weights": on_labelled(labelled.weight[0], 0.0),
        "survey_weights": jnp.ones(size, X.dtype) if weights is None else weights,
        "cluster": cluster,
        "strata": strata,
        "unit": unit,
        "probabilities": whole(probabilities),
        "predictions": completions and whole(completions.mean_outcome),
    }


_arrays = stage(_sample_arrays, light=True)


def _key(seed: Seed, role: str) -> Array:
    return ordinary_key(folded(*seed, _PURPOSES[role]))


def _generator(seed: Seed, role: str) -> np.random.Generator:
    return np.random.default_rng([*seed.words.tolist(), int(seed.wave), _PURPOSES[role]])


@stage
def _on_device(call: _Call, seed: Seed, arrays: tuple[Any, ...], more: tuple[Any, ...]) -> Any:
    return call(_sample_arrays(*arrays), _key(seed, call.own.role), *more)


def _in_numpy(call: _Call, seed: Seed, arrays: dict[str, Any]) -> Any:
    # Each call gets copies, so that a function that writes into them changes nothing for the others.
    return call(jax.tree.map(np.array, arrays), _generator(seed, call.own.role))


def seen_by(estimator: Step, aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave) -> Sample:
    """An estimator's sample of a chunk of one, in NumPy arrays."""
    own = estimator.own
    reads = {"probabilities", *["predictions"] * (estimator.imputes and cheap.costly is None)}
    arrays = _arrays(*_ingredients(reads | (own.reads if own else set()), aim, cheap, labelled, wave))
    seed = Seed(np.asarray(wave.seed.words)[0], wave.seed.wave)
    random = (_generator if own and not own.jit else _key)(seed, "estimator")
    arrays = jax.tree.map(lambda leaf: np.array(leaf)[0], arrays)
    return Sample(
        **arrays, random=random, family=aim.model, target=aim.rules.target, wave=wave.number, size=0
    )


def traced_code(own: OwnFunction, aim: Aim, cheap: Cheap, labelled: Labelled, wave: Wave) -> str | None:
    """A digest of what a JAX function computes, or None if that cannot be seen."""
    arrays = jax.tree.map(
        lambda leaf: shaped(leaf.shape[1:], leaf.dtype),
        _arrays(*_ingredients(set(), aim, cheap, labelled, wave)),
    )
    arrays |= {"probabilities": arrays["weights"], "predictions": arrays["y"]}
    coef, cov, *codes = _shapes("estimator", aim, cheap)
    more = (Estimate(coef, cov, None, *codes), coef) if own.role == "metric" else ()
    leaves, tree = jax.tree.flatten((arrays, more))
    return _code_of(_Call.of(replace(own, reads=set()), aim, cheap, wave), tree, *leaves)


# A call holds its function as it is in one sweep, whose scenarios of one shape need only one trace.
@lru_cache(64)
def _code_of(call: _Call, tree: Any, *shapes: Any) -> str | None:
    def traced(key: Array, arrays: dict[str, Any], more: tuple[Any, ...]) -> Any:
        return call(arrays, ordinary_key(key), *more)

    return code_of(traced, shaped((2,), np.uint32), *tree.unflatten(shapes))


@stage(light=True)
def _as_draw(
    drawn: Array,
    raised: Array,
    valid: Array,
    survey: Survey,
    labelled: Labelled,
    floor: Array,
    size: Array,
) -> Design:
    drawn, raised = (in_blocks(part, *valid.shape) for part in (drawn, raised))
    before = put_rows(jnp.zeros_like(valid), labelled.rows, labelled.weight[0] != 0, True)
    raised = jnp.where(before & (floor >= 1), 1.0, raised)  # Labels in hand stand for themselves alone.
    usable = usable_rows(valid, survey)
    drawn, raised = drawn & usable & ~before, jnp.where(usable, raised, 0.0)
    after, possible = drawn | (before & usable), raised > 0
    counted, split = leading_rows(usable, survey.unit), jnp.bool_(False)
    if survey.unit is not None:
        fresh = usable & ~before
        rows = over_units(fresh.astype(raised.dtype), survey.unit, valid)
        picked, total = (over_units(fresh * each, survey.unit, valid) for each in (1.0 * drawn, raised))
        split = fresh & ((picked != drawn * rows) | (jnp.abs(total - raised * rows) > 1e-4 * total))
    weights, due = counted * ratio(after.astype(raised.dtype), raised), counted * raised

    def strays(gap: Array, variance: Array) -> Array:
        return gap > _STRAY_DEVIATIONS * jnp.sqrt(variance.clip(0)) + _SPARE_ROWS

    # The labels should add up to the probabilities, and their weights to the pool.
    spread = jnp.maximum(ratio(1 - due, due).sum(), (weights * (weights - 1)).sum())
    unlikely = strays(jnp.abs((counted * after - due).sum()), (due * (1 - due)).sum())
    unlikely |= strays(jnp.abs((weights - (counted & possible)).sum()), spread)
    faults = {
        Status.NON_FINITE: ~jnp.isfinite(raised),
        Breach.NO_PROBABILITY: (raised < 0) | (raised > 1 + 1e-6),
        Breach.SPLIT_UNIT: split,
        Breach.UNLIKELY_DRAW: unlikely | (after & ~possible),
        Breach.OVERSPENT: strays((counted & drawn).sum() - size, size),
        Breach.LEFT_OUT: usable & ~possible,
    }
    codes = [jnp.int32(code.value) for code in faults]
    status = jnp.select([found.any() for found in faults.values()], codes, jnp.int32(0))
    # Later waves of a failed replication still get a sound sample.
    return Design(
        jnp.where((status == 0) & usable, raised.clip(max=1), floor),
        None,
        status,
        jnp.int32(0),
        drawn & (status == 0),
    )


@stage(light=True)
def _as_design(score: Array, valid: Array, survey: Survey, unmixed: bool) -> Design:
    finite = jnp.isfinite(score)
    # Only ratios matter, and a sum of huge scores would overflow.
    largest = jnp.where(finite, score, 0.0).max()
    scaled = in_blocks(score / jnp.where(largest > 0, largest, 1.0), *valid.shape)
    scaled = scaled if survey.unit is None else over_units(scaled, survey.unit, valid)
    status = jnp.where(finite.all(), Status.CONVERGED.value, Status.NON_FINITE.value)
    status = jnp.where((score < 0).any(), Breach.NEGATIVE_SCORE.value, status).astype(jnp.int32)
    excluded = unmixed & (largest > 0) & (usable_rows(valid, survey) & (scaled == 0)).any()
    return Design(scaled, None, status, jnp.int32(Safeguard.NO_CHANCE.value) * excluded)


@stage(light=True)
def _as_estimate(coef: Array, cov: Array, status: Array, safeguards: Array, thin: Array) -> Estimate:
    # For the pool a variance may truly be zero, and then rounding can take it either way.
    cov = jnp.where((jnp.diagonal(cov) >= -1e-12 * coef**2).all(), cov, jnp.nan)
    status = jnp.where((status >= 0) & (status < len(Status)), status, Breach.UNKNOWN_STATUS.value)
    estimate = conclude(Solution(coef, status), cov, None, safeguards)
    flag = (thin.any() & (estimate.status == Status.CONVERGED.value)) * jnp.int32(Safeguard.THIN.value)
    return jax.tree.map(lambda leaf: leaf[None], estimate._replace(safeguards=estimate.safeguards | flag))

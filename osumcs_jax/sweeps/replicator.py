"""`replicator`: one replication as a pure function of a key, for the user's own jit, vmap and sharding."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osumcs_jax.common.settings import METHODS, Options, Settings
from osumcs_jax.common.status import Status
from osumcs_jax.imputers.learners.extras import MOST_PLAIN
from osumcs_jax.inputs.problem import Placement
from osumcs_jax.methods.method import Method
from osumcs_jax.methods.own import as_it_is_now
from osumcs_jax.methods.recipe import Recipe
from osumcs_jax.runtime.devices import computing
from osumcs_jax.scenarios import paper
from osumcs_jax.scenarios.device_pools import Pools
from osumcs_jax.scenarios.scenario import Replay, Scenario
from osumcs_jax.sweeps.experiment import Comparison, Experiment, begin_experiment
from osumcs_jax.sweeps.replicate import Replications, assemble


class Replication(NamedTuple):
    """One replication's results. A failed fit has NaN, and a code of `core.Status` other than zero.

    Attributes:
        coef, se: (methods, budgets, terms).
        status, labels, safeguards: (methods, budgets).
        truth: (terms,).
    """

    coef: Array
    se: Array
    status: Array
    labels: Array
    truth: Array
    safeguards: Array


def replicator(
    scenario: Scenario | str,
    methods: str | Method | Iterable[str | Method] = METHODS,
    budgets: Iterable[int] = (1000,),
    pilot_size: int = 500,
    *,
    target: str | None = None,
    criterion: Any = "A",
    waves: int | Sequence[float] = 1,
    options: Options | None = None,
) -> Callable[[Array], Replication]:
    """A function from a JAX key to one replication of `sweep`, with no callback. It follows your dtype.

    The scenario is a replay or has `jit=True`, and so have your own methods. Forests are grown on the device,
    so any `options` must say `forest="device"`. A sample that outgrows its buffer, as about one in a few
    million does, has the status "overflow". The other arguments are those of `sweep`.
    """
    chosen = scenario if isinstance(scenario, Scenario) else paper.scenario(scenario)
    settings = Settings(criterion=criterion, options=options or Options(forest="device"))
    comparison = Comparison.of(methods, budgets, pilot_size, waves, target, settings).with_own(as_it_is_now)
    if not (chosen.jit or isinstance(chosen.generate, Replay)):
        raise ValueError(
            f"Scenario {chosen.name!r} draws its pools with NumPy. Write its generator in JAX and give it "
            "jit=True, or use sweep."
        )

    def begin(dtype: Any) -> tuple[Experiment, Pools]:
        with computing(dtype):
            experiment, _, first = begin_experiment(chosen, comparison, 0, Placement(dtype, share=None), 1)
        _check_purity(experiment, first)
        return experiment, first

    @cache
    def begun(dtype: Any) -> tuple[Experiment, Pools]:
        with ThreadPoolExecutor(1) as outside_any_trace:
            return outside_any_trace.submit(begin, dtype).result()

    def replicate(key: Array) -> Replication:
        (experiment, first), keys = begun(jnp.result_type(float)), _key_words(key)
        pools = experiment.source.on_device(keys) if chosen.jit else first
        pending = Replications(experiment, pools, keys).run()
        fits, truth = jax.tree.map(
            lambda leaf: leaf[0], assemble(experiment, pending, 1, len(pools.names), jnp)
        )
        broken = (fits.status < 0) | (False if pools.sound is None else ~pools.sound[0])
        coef, se = (jnp.where(broken[..., None], jnp.nan, part) for part in fits[:2])
        status = jnp.where(broken, Status.NON_FINITE.value, fits.status)
        return Replication(coef, se, status, fits.labels, truth.astype(coef.dtype), fits.safeguards)

    begun(jnp.result_type(float))  # So that what is refused is refused now.
    return replicate


def _key_words(key: Array) -> Array:
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError("A replication takes one key. For many, call jax.vmap(replicate)(keys).")
    return words[None, :2]


def _check_purity(experiment: Experiment, first: Pools) -> None:
    if experiment.scenario.jit and experiment.source.blueprint is None:
        raise ValueError(
            "The surrogates or extra columns have gaps, which the host encodes. Fill them in, or use sweep."
        )
    for recipe in experiment.recipes:
        if fault := _host_step(recipe, first):
            raise ValueError(f"Method {recipe.name!r} is no pure function: {fault}, or use sweep.")


def _host_step(recipe: Recipe, first: Pools) -> str | None:
    """What it needs the host for, with the remedy."""
    options, cheap = recipe.options or Options(), first.cheap
    learns, imputes = (
        any(getattr(step, fact) for step in recipe.steps) for fact in ("has_forest", "imputes")
    )
    faults = {
        "it runs NumPy code. Write it in JAX, with jit=True": any(
            step.own and not step.own.jit for step in recipe.steps
        ),
        "it fits a scikit-learn model. Leave out outcome_model and variance_model": (
            imputes and options.outcome_model is not None
        )
        or (recipe.design.has_forest and options.variance_model is not None),
        "scikit-learn grows its forest. Pass options=Options(forest='device')": learns
        and cheap.costly is None
        and options.forest != "device",
        f"more than {MOST_PLAIN} extra columns are condensed on the host. Pass fewer": learns
        and len(cheap.columns.extras) > MOST_PLAIN,
        "the host builds a term of its formula, such as a costly number's spline. Use poly() there": imputes
        and cheap.costly is not None
        and cheap.costly.model is not None,
    }
    return next((fault for fault, holds in faults.items() if holds), None)

"""Check a sweep on each scenario's first pool, and describe it so that a later one can be told from it."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from osumcs_jax.common.sweep_columns import check_own_column
from osumcs_jax.inputs.problem import Placement
from osumcs_jax.methods.method import takes_arguments
from osumcs_jax.methods.own import as_it_is_now
from osumcs_jax.methods.recipe import OwnFunction
from osumcs_jax.runtime.devices import computing, usable_cores
from osumcs_jax.runtime.memory import require_memory
from osumcs_jax.scenarios.pools import generators_now
from osumcs_jax.scenarios.scenario import Scenario
from osumcs_jax.sweeps.experiment import Comparison, Experiment, begin_experiment
from osumcs_jax.sweeps.rehearsal import Rehearsal
from osumcs_jax.sweeps.running.chunks import Capacity, Chunking, plan_chunking, require_room
from osumcs_jax.sweeps.storage.agreement import Settings
from osumcs_jax.sweeps.storage.fingerprint import (
    describe_code,
    describe_method,
    describe_scenario,
    describe_sweep,
)


class Machines(NamedTuple):
    """This process's `devices`, those of each process that runs chunks, and the user's `chunk_size`."""

    devices: list[Any]
    workers: list[list[Capacity]]
    is_local: bool
    chunk_size: int | None


class Prepared(NamedTuple):
    experiment: Experiment
    chunking: Chunking
    description: dict[str, Any]
    trials: dict[tuple[str, str], Any]  # By the section of the settings, and the name there.


def check_metrics(metrics: Any, scenarios: list[Scenario]) -> tuple[OwnFunction, ...]:
    if not isinstance(metrics, Mapping | None):
        raise ValueError(
            f"metrics must be a dict of functions by name, such as {{'ess': ess}}, not {metrics!r}."
        )
    for name, function in (metrics or {}).items():
        check_own_column("metric", name)
        if any(name in scenario.factors for scenario in scenarios):
            raise ValueError(f"{name!r} names both a metric and a factor. Give each its own column.")
        if not takes_arguments(function, 2):
            raise ValueError(f"Metric {name!r} must be a function of two arguments, (sample, estimate).")
    return tuple(OwnFunction(function, True, "metric", name) for name, function in (metrics or {}).items())


def prepare(
    scenarios: list[Scenario],
    comparison: Comparison,
    replications: int,
    seed: int,
    placement: Placement,
    machines: Machines,
    stored: Settings,
) -> tuple[dict[str, Prepared], Settings]:
    """Each scenario by name, and the sweep's settings. Trials follow those `stored` in a checkpoint."""
    (devices, workers, is_local, chunk_size), dtype = machines, placement.dtype
    current = comparison.with_own(as_it_is_now)  # Here, so that all scenarios share one trace of each.

    def one(scenario: Scenario, generate: Callable[..., Any]) -> Prepared:
        guess = plan_chunking(scenario, dtype, None, chunk_size, workers).size_on(devices[0])
        with computing(dtype, devices[0]):
            experiment, problem, first = begin_experiment(
                scenario, current, seed, placement, guess, generate=generate
            )
            chunking = plan_chunking(scenario, dtype, first.cheap, chunk_size, workers)
            _require_room_for_results(experiment, len(problem.names), replications)
            if is_local:
                require_room(scenario, chunking, devices)
            rehearsal = Rehearsal(experiment, chunking.size_on(devices[0]), devices[0])
            trials = {("metrics", own.name): rehearsal.metric(own) for own in experiment.metrics}
            for recipe in experiment.recipes:
                if recipe.has_own_code:
                    earlier = _earlier_trial(stored, recipe.name, scenario.name)
                    trials["definitions", recipe.name] = rehearsal.method(recipe, earlier)
        return Prepared(experiment, chunking, describe_scenario(experiment, problem, first), trials)

    with ThreadPoolExecutor(usable_cores()) as threads:  # Their generators compile side by side.
        ready = threads.map(one, scenarios, generators_now(scenarios))
        prepared = dict(zip((each.name for each in scenarios), ready, strict=True))

    def trials(*member: str) -> dict[str, Any]:
        return {name: each.trials[member] for name, each in prepared.items() if member in each.trials}

    return prepared, describe_sweep(
        methods=[recipe.name for recipe in comparison.recipes],
        budgets=comparison.budgets,
        seed=seed,
        dtype=dtype.name,
        **comparison.shared,
        definitions={
            recipe.name: describe_method(recipe, trials("definitions", recipe.name))
            for recipe in comparison.recipes
        },
        metrics={
            own.name: {"code": describe_code([own], trials("metrics", own.name))}
            for own in comparison.metrics
        },
        scenarios={name: each.description for name, each in prepared.items()},
    )


def _earlier_trial(stored: Settings, method: str, scenario: str) -> dict[str, Any] | None:
    code = stored.get("definitions", {}).get(method, {}).get("code")
    return code["trials"].get(scenario) if isinstance(code, dict) else None


def _require_room_for_results(experiment: Experiment, columns: int, replications: int) -> None:
    each = 16 * columns + 8 * len(experiment.metrics) + 21
    needed = 3 * replications * len(experiment.recipes) * len(experiment.budgets) * each
    require_memory(
        needed, f"Keeping {replications:,} replications", "Use fewer replications, budgets or methods."
    )

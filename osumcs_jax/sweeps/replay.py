"""`replay`: one replication of a sweep, with all that the sweep does not keep."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from osumcs_jax.analysis.fitting import uniform_equivalent
from osumcs_jax.common.settings import Options, Settings, check_count
from osumcs_jax.common.status import Safeguard, Status
from osumcs_jax.core.inference import Estimate
from osumcs_jax.inputs.problem import Placement, Problem
from osumcs_jax.methods.method import Method
from osumcs_jax.methods.own import as_it_is_now, seen_by
from osumcs_jax.methods.recipe import Recipe, Step
from osumcs_jax.methods.sample import Sample, check_contract
from osumcs_jax.methods.thin import thin_terms
from osumcs_jax.results.notes import report
from osumcs_jax.results.result import Result
from osumcs_jax.runtime.devices import computing, resolve_dtype
from osumcs_jax.runtime.layout import placed, to_host
from osumcs_jax.runtime.programs import made
from osumcs_jax.runtime.shapes import small_sweep_shape
from osumcs_jax.scenarios import paper
from osumcs_jax.scenarios.device_pools import Pools
from osumcs_jax.scenarios.scenario import Scenario
from osumcs_jax.sweeps.experiment import Comparison, Experiment, begin_experiment, listed_once
from osumcs_jax.sweeps.replicate import Fitted, Pending, Replications


@dataclass(frozen=True, eq=False, repr=False)
class Replayed:
    """One replication of one method at one budget.

    Attributes:
        sample: What the estimator saw, in NumPy arrays, with every row's `probabilities` and the `truth`.
        result: Its `Result`.
        X, y: The pool, with nothing hidden.
    """

    sample: Sample
    result: Result
    X: np.ndarray
    y: np.ndarray

    def __repr__(self) -> str:
        return f"<A replayed pool of {len(self.X):,} rows, with its sample, result, X and y>"


def replay(
    scenario: Scenario | str,
    method: str | Method = "efficient",
    budget: int = 1000,
    pilot_size: int = 500,
    replication: int = 0,
    seed: int = 0,
    *,
    budgets: Iterable[int] | None = None,
    target: str | None = None,
    criterion: Any = "A",
    waves: int | Sequence[float] = 1,
    options: Options | None = None,
    dtype: Any = "float64",
    device: Any = None,
) -> Replayed:
    """Run one replication of a sweep alone, and return its pool, its sample and its full `Result`.

    Give it the sweep's settings, and it equals the sweep's but for rounding. `budgets`, the sweep's whole
    list, matters only where `efficient` shared its model with a slightly smaller budget.
    """
    if not isinstance(scenario, Scenario | str) or not isinstance(method, Method | str):
        raise ValueError("replay takes one scenario and one method. Of a grid, pass the cell: cells[3].")
    chosen = scenario if isinstance(scenario, Scenario) else paper.scenario(scenario)
    budget, replication = check_count("budget", budget), check_count("replication", replication, 0)
    if budget not in (budgets := listed_once("budgets", budget if budgets is None else budgets)):
        raise ValueError(f"The budget {budget:,} is not among the budgets {budgets}.")
    settings = Settings(criterion=criterion, options=options)
    comparison = Comparison.of(method, budgets, pilot_size, waves, target, settings).with_own(as_it_is_now)
    placement = Placement(resolve_dtype(dtype), keep_given=True, share=small_sweep_shape)
    # A sweep's first pool settles how the device lays out the others, and which classes an outcome has.
    first = 0 if chosen.jit or chosen.family.levels is not None else replication
    with computing(placement.dtype, device):
        experiment, problem, pools = begin_experiment(
            chosen, comparison, check_count("seed", seed, 0), placement, 1, replication=first
        )
        source, keys = experiment.source, experiment.source.keys([replication], 1)
        if replication != first:
            _, problem, pools = source.first(1, replication)
        if source.blueprint is not None and (drawn := jax.tree.map(made, source.on_device(keys))).sound[0]:
            pools = drawn
        return _replayed(experiment, problem, placed(pools), keys, experiment.budgets.index(budget))


class _Watched(Replications):
    """It keeps what each estimate rests on, in the order of their sizes."""

    shows_samples = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.estimates: list[tuple[Fitted, int]] = []

    def conclude(self, recipe: Recipe, fitted: Fitted) -> Pending:
        self.estimates += [(fitted, place) for place in range(len(fitted.samples))]
        return super().conclude(recipe, fitted)


def _replayed(
    experiment: Experiment, problem: Problem, pools: Pools, keys: Any, which: int, room: int = 1
) -> Replayed:
    (recipe,), chunk, terms = experiment.recipes, _Watched(experiment, pools, keys, room), len(pools.names)
    truth, sizes = np.asarray(chunk.run()[1])[0, 0, :terms], experiment.sizes(recipe)
    fitted, place = chunk.estimates[sorted(set(sizes)).index(sizes[which])]
    labelled, wave, found = fitted.one(place, terms)
    estimate: Estimate = jax.tree.map(lambda leaf: np.asarray(leaf)[0], found)
    if estimate.status == Status.OVERFLOW:
        return _replayed(experiment, problem, pools, keys, which, 2 * room)
    check_contract(recipe, estimate.status)

    aim, cheap = chunk.aim(recipe), chunk.cheap
    sample = replace(seen_by(recipe.estimator, aim, cheap, labelled, wave), truth=truth.astype(float))
    whole = seen_by(Step("uniform"), aim, cheap, *chunk.chances.everyone(problem.size))
    rows, thin = np.flatnonzero(sample.weights), np.zeros(terms, bool)
    if estimate.safeguards & Safeguard.THIN or estimate.status in (Status.SINGULAR, Status.SEPARATED):
        thin = np.asarray(thin_terms(aim, cheap, labelled))[0]
    working = jax.tree.map(lambda leaf: np.asarray(leaf)[0, place], fitted.estimate)
    result = report(
        problem,
        estimate,
        rows,
        sample.y[rows],
        sample.weights[rows].astype(float),
        in_users_units=True,
        thin=tuple(name for name, marked in zip(pools.names, thin, strict=False) if marked),
        method=recipe.name,
        target=experiment.target,
        labels=int(np.asarray(fitted.fits.labels)[0, place]),
        uniform_equivalent=uniform_equivalent(to_host(aim), cheap, working),
    )
    return Replayed(sample, result, whole.X, whole.y)

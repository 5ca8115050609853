"""Everything that decides a sweep's numbers for one scenario, checked on its first pool."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

from osumcs_jax.common.settings import Settings, check_count, check_waves, split_budget
from osumcs_jax.inputs.arrays import check_settings, criterion_contrast
from osumcs_jax.inputs.contrasts import plain_contrast
from osumcs_jax.inputs.problem import Placement, Problem
from osumcs_jax.inputs.units import leads
from osumcs_jax.inputs.validation import check_budget
from osumcs_jax.methods.method import recipe_of
from osumcs_jax.methods.recipe import OwnFunction, Recipe
from osumcs_jax.runtime.memory import require_memory
from osumcs_jax.runtime.stages import filled_with
from osumcs_jax.scenarios.device_pools import Pools
from osumcs_jax.scenarios.pools import Source
from osumcs_jax.scenarios.scenario import Replay, Scenario
from osumcs_jax.sweeps.sampler import check_pilot


def listed_once(argument: str, values: Any, name: Any = lambda each: each) -> list[Any]:
    """One value or several, none of them twice."""
    values = [values] if isinstance(values, str | Real) or not isinstance(values, Iterable) else list(values)
    if not values or len(set(names := list(map(name, values)))) < len(values):
        raise ValueError(f"{argument} must list one or more, each once, not {names if values else []}.")
    return values


class Comparison(NamedTuple):
    """The methods, each with its settings filled in from those that are `shared`, and the budgets."""

    recipes: tuple[Recipe, ...]
    budgets: tuple[int, ...]
    target: str | None
    shared: dict[str, Any]
    metrics: tuple[OwnFunction, ...] = ()

    @classmethod
    def of(
        cls, methods: Any, budgets: Any, pilot_size: int, waves: Any, target: str | None, settings: Settings
    ) -> "Comparison":
        given = list(map(recipe_of, listed_once("methods", methods, lambda each: recipe_of(each).name)))
        budgets = tuple(check_count("Each budget", budget) for budget in listed_once("budgets", budgets))
        split_budget(min(budgets), waves := check_waves(waves))
        inherits_pilot = any(each.pilot_size is None and each.spending.takes_pilot_size for each in given)
        shared = {
            "pilot_size": check_count("pilot_size", pilot_size) if inherits_pilot else 0,
            "waves": waves,
            "criterion": plain_contrast(settings.criterion),
            "options": settings.options,
        }
        return cls(tuple(recipe.with_defaults(**shared) for recipe in given), budgets, target, shared)

    def with_own(self, change: Callable[[OwnFunction], OwnFunction]) -> "Comparison":
        recipes = tuple(recipe.with_own(change) for recipe in self.recipes)
        return self._replace(recipes=recipes, metrics=tuple(map(change, self.metrics)))


@dataclass(frozen=True, eq=False)
class Experiment:
    source: Source
    recipes: tuple[Recipe, ...]
    budgets: tuple[int, ...]
    target: str
    metrics: tuple[OwnFunction, ...] = ()

    @property
    def scenario(self) -> Scenario:
        return self.source.scenario

    def only(self, recipes: Sequence[Recipe], budgets: Sequence[int]) -> "Experiment":
        """Some of its methods and budgets, on the same pools."""
        placement = self.source.placement._replace(keep_given=_needs_given(recipes, self.metrics))
        source = replace(self.source, placement=placement)
        return replace(self, source=source, recipes=tuple(recipes), budgets=tuple(budgets))

    def settings(self, recipe: Recipe) -> Settings:
        return Settings(recipe, self.target, recipe.criterion, self.scenario.surrogate_family, recipe.options)

    def sizes(self, recipe: Recipe) -> list[int]:
        """The labels that a method draws after its pilot, for each budget."""
        return [
            recipe.spending.size(budget, recipe.pilot_size or 0, self.scenario.pool_size)
            for budget in self.budgets
        ]


def _needs_given(recipes: Sequence[Recipe], metrics: Sequence[OwnFunction]) -> bool:
    return bool(metrics) or any(recipe.has_own_code for recipe in recipes)


def begin_experiment(
    scenario: Scenario,
    comparison: Comparison,
    seed: int,
    placement: Placement,
    chunk_size: int,
    *,
    generate: Callable[..., Any] | None = None,
    replication: int = 0,
) -> tuple[Experiment, Problem, Pools]:
    """The experiment and its first pool, that of `replication`, on which every method has been checked."""
    comparison = comparison.with_own(lambda own: replace(own, reads=set()))  # They may differ by scenario.
    recipes, metrics = comparison.recipes, comparison.metrics
    keep_given = placement.keep_given or _needs_given(recipes, metrics)
    target = _target(scenario, comparison.target)
    placement = placement._replace(keep_given=keep_given, for_sweep=True)
    source = Source.of(scenario, seed, placement, any(recipe.needs_surrogate for recipe in recipes), generate)
    experiment = Experiment(source, recipes, comparison.budgets, target, metrics)
    _check_sizes(experiment, 0)
    columns = 1 if scenario.coef is None else len(scenario.coef)
    require_memory(
        16 * scenario.pool_size * columns,
        f"A pool of {scenario.pool_size:,} rows",
        "Use a smaller pool_size.",
    )
    with filled_with(1):
        source, problem, first = source.first(chunk_size, replication)
    for recipe in recipes:
        try:  # Methods without an imputer ignore a scenario's history, where a study would refuse it.
            check_settings(
                experiment.settings(recipe),
                problem.family,
                problem.helpers,
                problem.costly,
                has_history=False,
            )
            criterion_contrast(recipe.criterion, problem.names)
            check_pilot(first.pilots, recipe.pilot)
        except ValueError as error:
            raise ValueError(f"Scenario {scenario.name!r}, method {recipe.name!r}: {error}") from error
    _check_sizes(experiment, len(problem.names), problem.unit)
    return replace(experiment, source=source), problem, first


def _target(scenario: Scenario, target: str | None) -> str:
    if target == "population" and scenario.coef is None:
        remedy = (
            "Replays are scored against the pool" if isinstance(scenario.generate, Replay) else "Give it coef"
        )
        raise ValueError(
            f"target='population' needs true coefficients, which {scenario.name!r} lacks. {remedy}."
        )
    return target or ("pool" if scenario.coef is None else "population")


def _check_sizes(experiment: Experiment, columns: int, unit: Any = None) -> None:
    rows = experiment.scenario.pool_size
    count, noun = (rows, "row") if unit is None else (int(leads(unit, rows).sum()), "unit")
    for recipe in experiment.recipes:
        try:
            pilot_size = check_count("pilot_size", recipe.pilot_size) if recipe.spending.has_pilot else 0
            for size in experiment.sizes(recipe):
                check_budget("A budget", count if size == rows else size, pilot_size, count, columns, noun)
                split_budget(size, recipe.waves or 1)
        except ValueError as error:
            raise ValueError(f"Method {recipe.name!r}: {error}") from None

"""A scenario's pools, a chunk of replications at a time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from osumcs_jax.common.costly import CostlyModel
from osumcs_jax.inputs.arrays import Arrays
from osumcs_jax.inputs.problem import Placement, Problem, build_problem
from osumcs_jax.inputs.validation import as_outcomes, check_outcomes
from osumcs_jax.models.objective import Objective
from osumcs_jax.runtime.layout import aligned_zeros, placed, pool_shape
from osumcs_jax.runtime.programs import one_program
from osumcs_jax.runtime.shapes import SMALL_SWEEP_ROWS
from osumcs_jax.runtime.tracing import anew, by_code
from osumcs_jax.runtime.tuning import quick_compiling
from osumcs_jax.scenarios.device_pools import Blueprint, Pools, fetched, generate_parts
from osumcs_jax.scenarios.factors import Cell
from osumcs_jax.scenarios.generated import as_arrays, checked_pilot, take_parts
from osumcs_jax.scenarios.scenario import Replay, Scenario
from osumcs_jax.scenarios.streams import generator, key_data


def generators_now(scenarios: Iterable[Scenario]) -> Iterator[Callable[..., Any]]:
    """Each one's generator, to be traced afresh. The cells of a grid share a function, and so one trace."""
    given: Any = None
    for scenario in scenarios:
        generate = scenario.generate
        function = generate.function if isinstance(generate, Cell) else generate
        if not scenario.jit:
            yield generate
            continue
        if function is not given:
            given, fresh = function, anew(function)
        yield replace(generate, function=fresh) if isinstance(generate, Cell) else fresh


@dataclass(frozen=True, eq=False)
class Source:
    """A scenario as it is now: its functions are traced afresh for each sweep.

    Attributes:
        fits_surrogates: Whether a method needs their working families.
        family: The scenario's, with the classes and columns of the first pool. `model` is it traced.
        blueprint: For laying out pools on the device, once `first` has found that it can be done.
    """

    scenario: Scenario
    seed: int
    placement: Placement
    fits_surrogates: bool
    family: Objective
    model: Objective
    generate: Callable[[Any, int], Any]
    blueprint: Blueprint | None = None

    @classmethod
    def of(
        cls, scenario: Scenario, seed: int, placement: Placement, fits_surrogates: bool, generate: Any = None
    ) -> "Source":
        """`generate` is from `generators_now`, if other scenarios are to share its trace."""
        generate = next(generators_now([scenario])) if generate is None else generate
        return cls(scenario, seed, placement, fits_surrogates, scenario.family, scenario.family, generate)

    def keys(self, replications: list[int], size: int) -> np.ndarray:
        """A chunk of that size. A short one repeats its last key, rather than compile another shape."""
        return _stacked([key_data(generator(self.seed, each))[None] for each in replications], size)

    def first(self, size: int, replication: int = 0) -> tuple["Source", Problem, Pools]:
        """The first pool, checked on the host, and the source with what that settles."""
        problem, pools = self._laid_out(replication, self._parts([replication], size)[0])
        family = problem.family
        if family.levels is not None:
            family = replace(family, levels=replace(family.levels, is_open=False))  # type: ignore[type-var]
        model = family.traced(by_code)
        blueprint = Blueprint.of(model, problem, pools.cheap) if self.scenario.jit else None
        return replace(self, family=family, model=model, blueprint=blueprint), problem, pools

    def on_device(self, keys: Any) -> Pools:
        assert self.blueprint is not None
        with one_program(len(keys)):
            return self.blueprint.pools(self._generated(keys), self.placement)

    def _generated(self, keys: Any) -> dict[str, Any]:
        """Each cell of a grid may compile its own generator, and optimising one costs more than it saves."""
        with quick_compiling(self.scenario.pool_size <= SMALL_SWEEP_ROWS):
            return generate_parts(self.generate, self.scenario.pool_size, keys)

    def on_host(self, replications: list[int], size: int) -> list[tuple[list[int], Pools]]:
        """The replications in as few chunks as their layouts allow. A replay's one pool serves them all."""
        if isinstance(self.generate, Replay):
            return [(replications, self._laid_out(0, self.generate.data)[1])]
        alike: dict[Any, list[tuple[int, Pools]]] = {}
        for replication, parts in zip(replications, self._parts(replications, size), strict=True):
            pools = self._laid_out(replication, parts)[1]
            leaves, tree = jax.tree.flatten(pools)
            layout = tree, *(leaf.shape if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)
            alike.setdefault(layout, []).append((replication, pools))

        def joined(*leaves: Any) -> Any:
            return _stacked(leaves, size) if isinstance(leaves[0], np.ndarray) else leaves[0]

        chunks = (zip(*group, strict=True) for group in alike.values())
        return [(list(members), placed(jax.tree.map(joined, *singles))) for members, singles in chunks]

    def _parts(self, replications: list[int], size: int) -> list[dict[str, Any]]:
        if isinstance(self.generate, Replay):
            return [self.generate.data]
        if not self.scenario.jit:
            return [self._from_numpy(each) for each in replications]
        with self._naming(replications[0]):
            parts = self._generated(self.keys(replications, size))
        return [fetched(parts, index) for index in range(len(replications))]

    def _from_numpy(self, replication: int) -> dict[str, Any]:
        with self._naming(replication):
            try:
                random = generator(self.seed, replication)
                return take_parts(self.scenario, lambda: self.generate(random, self.scenario.pool_size))
            except TypeError as error:
                if "PRNG key" not in str(error):
                    raise
                raise ValueError(
                    "generate got a NumPy generator. For a JAX key, give the Scenario jit=True."
                ) from error

    def _laid_out(self, replication: int, parts: dict[str, Any]) -> tuple[Problem, Pools]:
        scenario, cache = self.scenario, self.generate.laid_out if isinstance(self.generate, Replay) else {}
        key = self.placement, scenario.family, jax.default_device.value, pool_shape(scenario.pool_size)
        with self._naming(replication):
            if key not in cache:
                problem, pools = self._lay_out(*as_arrays(parts, self.family), parts.get("pilot"))
                cache[key] = problem, placed(pools) if isinstance(self.generate, Replay) else pools
            problem, pools = cache[key]
            if not self.fits_surrogates:
                return problem, pools
            working = tuple(
                each.traced(by_code) for each in problem.working_families(scenario.surrogate_family)
            )
        return problem, pools._replace(
            cheap=pools.cheap._replace(columns=pools.cheap.columns._replace(working=working))
        )

    def _lay_out(self, family: Objective, arrays: Arrays, pilot: Any) -> tuple[Problem, Pools]:
        scenario, size = self.scenario, self.scenario.pool_size
        problem = build_problem(arrays, family, self.placement)
        rows = np.arange(size)
        labels = arrays.y
        if problem.size != size:
            raise ValueError(f"generate returned {problem.size:,} rows, but pool_size is {size:,}.")
        if scenario.coef is not None:
            scenario._coef_for(problem.names)
        if isinstance(arrays.costly, CostlyModel):
            problem.label_rules.check("A label", rows, labels)
        else:
            labels = as_outcomes("y", labels, size, family.responses)
            check_outcomes("y", labels, problem.label_rules.family)
        problem = problem.suited_to(rows, labels, np.ones(size))
        truth, to_user = jax.tree.map(problem.blocked, problem.reveal(rows, labels)), problem.to_user[None]
        if pilot is not None and problem.unit is not None:
            raise ValueError(
                "pilot picks single rows, but unit says that units are labelled whole. Leave one out."
            )
        pilots = None if pilot is None else checked_pilot(pilot, size)[None]
        return problem, Pools(
            problem.cheap, truth, to_user.astype(problem.placement.dtype), problem.names, pilots
        )

    @contextmanager
    def _naming(self, replication: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(
                f"Scenario {self.scenario.name!r}, replication {replication}: {error}"
            ) from error


def _stacked(singles: Any, size: int) -> np.ndarray:
    chunk = aligned_zeros((size, *singles[0].shape[1:]), singles[0].dtype)
    for index, into in enumerate(chunk if chunk.ndim > 1 else chunk[:, None]):
        into[...] = singles[min(index, len(singles) - 1)][0]
    return chunk

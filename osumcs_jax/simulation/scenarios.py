"""A scenario: where each replication's pool comes from, and what counts as the truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from osumcs_jax.core.families import Family, get_family
from osumcs_jax.estimation.glm import fit_glm
from osumcs_jax.estimation.problem import Problem, build_problem
from osumcs_jax.estimation.validation import as_numbers, as_vector, check_finite, check_outcomes
from osumcs_jax.settings import History, check_count

_KEYS = ("X", "y", "s", "offset", "extra", "history", "names", "pilot")


@dataclass(frozen=True, eq=False)
class Scenario:
    """A source of pools for `sweep`.

    Attributes:
        name: Its name in the results.
        generate: `generate(rng, pool_size)` takes a NumPy generator and returns `(X, y, s)`, or a dict
            with X and y, and any of s, offset, extra, history and names. A surrogate built from the
            pilot also returns that uniform sample's positions, as "pilot".
        family: The GLM's family.
        coef: The true coefficients. Without them, the truth is each pool's fit to all its rows.
        pool_size: The number of rows in a pool.
        surrogate_family: As in `estimate`.
    """

    name: str
    generate: Callable[[np.random.Generator, int], Any]
    family: Any = "binomial"
    coef: Any = None
    _: KW_ONLY
    pool_size: int = 100_000
    surrogate_family: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.generate):
            raise ValueError("A Scenario takes a name, then a function generate(rng, pool_size).")
        object.__setattr__(self, "family", get_family(self.family))
        object.__setattr__(self, "pool_size", check_count("pool_size", self.pool_size))
        if self.coef is not None:
            object.__setattr__(self, "coef", as_numbers("coef", self.coef).reshape(-1))
            check_finite("coef", self.coef)

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any,
        s: Any,
        family: str | Family = "binomial",
        *,
        name: str = "data",
        offset: Any = None,
        extra: Any = None,
        history: History | None = None,
        names: Sequence[str] | None = None,
        surrogate_family: Any = None,
    ) -> "Scenario":
        """Replay fully labelled data by hiding its labels. The truth is the fit to all rows."""
        truth = fit_glm(X, y, family, offset=offset, names=names)
        if not truth.converged:
            raise ValueError(f"The fit to all rows is {truth.status}, so there is no truth. {truth.notes[0]}")
        data = {"X": X, "y": y, "s": s, "offset": offset, "extra": extra, "history": history, "names": names}
        replay = Replay(data, truth.coef)
        return cls(name, replay, family, pool_size=len(truth.rows), surrogate_family=surrogate_family)


@dataclass(frozen=True, eq=False)
class Replay:
    """A generator that always returns the same data, and remembers its layout for each device."""

    data: dict[str, Any]
    truth: np.ndarray
    laid_out: dict[Any, Any] = field(default_factory=dict)

    def __call__(self, random: np.random.Generator, size: int) -> dict[str, Any]:
        return self.data

    def __reduce__(self) -> tuple[Any, ...]:
        return Replay, (self.data, self.truth)


def generate_problem(
    scenario: Scenario, random: np.random.Generator, dtype: Any, device: Any, keep_x: bool
) -> tuple[Problem, np.ndarray, np.ndarray | None]:
    """One checked pool from the scenario's generator, its outcomes, and its pilot if it chose one."""
    data = scenario.generate(random, scenario.pool_size)
    if isinstance(data, tuple | list) and len(data) == 3:
        data = dict(zip(_KEYS, data, strict=False))
    if not isinstance(data, Mapping) or not {"X", "y"} <= set(data) <= set(_KEYS):
        raise ValueError(
            f"generate must return (X, y, s), or a dict with X, y and any of {', '.join(_KEYS[2:])}."
        )
    optional: dict[str, Any] = {key: data.get(key) for key in ("offset", "extra", "history", "names")}
    problem = build_problem(
        data["X"],
        data.get("s"),
        scenario.family,
        **optional,
        dtype=dtype,
        device=device,
        for_sweep=True,
        keep_x=keep_x,
    )
    if problem.size != scenario.pool_size:
        raise ValueError(f"generate returned {problem.size:,} rows, but pool_size is {scenario.pool_size:,}.")
    if scenario.coef is not None and len(scenario.coef) != len(problem.names):
        raise ValueError(f"coef has {len(scenario.coef)} entries but X has {len(problem.names)} columns.")
    y = as_vector("y", data["y"], problem.size)
    check_outcomes("y", y, problem.family)
    return problem, y, data.get("pilot")

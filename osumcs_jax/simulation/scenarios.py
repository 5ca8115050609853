"""A scenario: where each replication's pool comes from, and what counts as the truth."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from osumcs_jax.core.families import Family, get_family
from osumcs_jax.estimation.alignment import match_columns
from osumcs_jax.estimation.glm import fit_glm
from osumcs_jax.estimation.validation import as_numbers, check_finite
from osumcs_jax.settings import History, check_count
from osumcs_jax.simulation.generated import aligned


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
        jit: `generate(key, pool_size)` takes a JAX key and is pure JAX. It is compiled, and each pool is
            drawn on the device that uses it.
    """

    name: str
    generate: Callable[[Any, int], Any]
    family: Any = "binomial"
    coef: Any = None
    _: KW_ONLY
    pool_size: int = 100_000
    surrogate_family: Any = None
    jit: bool = False
    _coef_names: tuple[str, ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.generate):
            raise ValueError("A Scenario takes a name, then a function generate(rng, pool_size).")
        object.__setattr__(self, "family", get_family(self.family))
        object.__setattr__(self, "pool_size", check_count("pool_size", self.pool_size))
        if not isinstance(self.jit, bool | np.bool_):
            raise ValueError(f"jit must be True or False, not {self.jit!r}.")
        if isinstance(self.surrogate_family, list):
            object.__setattr__(self, "surrogate_family", list(self.surrogate_family))
        if isinstance(self.coef, pd.Series):
            object.__setattr__(self, "_coef_names", tuple(map(str, self.coef.index)))
        if self.coef is not None:
            object.__setattr__(self, "coef", as_numbers("coef", self.coef).flatten())
            check_finite("coef", self.coef)

    def _coef_for(self, names: Sequence[str]) -> np.ndarray:
        """The true coefficients in the order of a pool's columns."""
        if len(self.coef) != len(names):
            raise ValueError(f"coef has {len(self.coef)} entries but X has {len(names)} columns.")
        unnamed = list(names) == [f"x{column}" for column in range(len(names))]
        if self._coef_names is None or (unnamed and set(names) != set(self._coef_names)):
            return self.coef
        return match_columns("coef", pd.DataFrame([self.coef], columns=self._coef_names), names).to_numpy()[0]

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
        data = {"X": X, "y": y, "s": s, "offset": offset, "extra": extra, "history": history, "names": names}
        data = deepcopy(aligned(data))
        truth = fit_glm(data["X"], data["y"], family, offset=data["offset"], names=names)
        if not truth.converged:
            raise ValueError(f"The fit to all rows is {truth.status}, so there is no truth. {truth.notes[0]}")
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

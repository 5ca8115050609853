"""What can be known of a method without running it. Nothing here loads JAX."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

from osumcs_jax.common.settings import Options


@dataclass(frozen=True)
class OwnFunction:
    """A user's design, draw, estimator or metric. `reads` collects the fields that it was seen to read."""

    function: Callable[[Any], Any]
    jit: bool
    role: str
    name: str  # Of the metric, or else of the method.
    reads: set[str] = field(default_factory=set, compare=False)

    @property
    def title(self) -> str:
        return (
            f"Metric {self.name!r}" if self.role == "metric" else f"The {self.role} of method {self.name!r}"
        )


@dataclass(frozen=True)
class Step:
    """A design or an estimator. `steps.py` runs it.

    Attributes:
        name: The built-in method that it comes from, or "own".
        own: The user's function that it applies, if any.
        learns: Whether a design changes with the labels.
        needs_labels: Whether a design cannot start without any.
        needs_covariates: Whether it reads every covariate of every row, so that none may be costly.
        needs_surrogate: Whether it fits the surrogates' working models.
        imputes: Whether it completes rows, which history and `outcome_model` can help with.
        has_forest: Whether it grows a forest, or runs a user's model in its place.
        reach: Budgets share a call of an estimator while their labels are within this factor.
    """

    name: str
    _: KW_ONLY
    own: OwnFunction | None = None
    learns: bool = True
    needs_labels: bool = False
    needs_covariates: bool = False
    needs_surrogate: bool = False
    imputes: bool = False
    has_forest: bool = False
    reach: float = math.inf

    @property
    def draws(self) -> bool:
        """Whether it is a design that picks its own rows."""
        return self.own is not None and self.own.role == "draw"


class Spending(NamedTuple):
    """Whether a method draws a pilot, whether those labels enter its estimate, and what it draws next."""

    has_pilot: bool
    keeps_pilot: bool
    size: Callable[[int, int, int], int]  # Of the budget, the pilot's size and the pool's.

    @property
    def takes_pilot_size(self) -> bool:
        return self.has_pilot or self.size(1, 0, 2) != self.size(1, 1, 2)


class Recipe(NamedTuple):
    """A method with all that it inherits filled in. A setting that is None comes from the call."""

    name: str
    design: Step
    estimator: Step
    spending: Spending
    pilot_size: int | None = None
    waves: int | tuple[float, ...] | None = None
    criterion: Any = None
    options: Options | None = None

    @property
    def steps(self) -> tuple[Step, Step]:
        return self.design, self.estimator

    @property
    def pilot(self) -> int:
        """The size of the pilot that it draws."""
        return (self.pilot_size or 0) * self.spending.has_pilot

    @property
    def starts_uniform(self) -> bool:
        """Whether its first labels are a simple random sample, which needs no design."""
        return self.spending.has_pilot or not self.design.learns

    @property
    def adapts(self) -> bool:
        """Whether one wave's labels change the next wave's design."""
        return self.spending.keeps_pilot and self.design.learns

    @property
    def needs_surrogate(self) -> bool:
        return any(step.needs_surrogate for step in self.steps)

    @property
    def has_own_code(self) -> bool:
        return any(step.own is not None for step in self.steps)

    def with_defaults(self, **settings: Any) -> "Recipe":
        return self._replace(**{key: value for key, value in settings.items() if getattr(self, key) is None})

    def with_own(self, change: Callable[[OwnFunction], OwnFunction]) -> "Recipe":
        design, estimator = (replace(step, own=step.own and change(step.own)) for step in self.steps)
        return self._replace(design=design, estimator=estimator)

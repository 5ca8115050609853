"""A whole study in one call, and the estimate from a sample drawn elsewhere."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from osumcs_jax.core.families import Family
from osumcs_jax.estimation.alignment import align_history, align_returned, align_rows
from osumcs_jax.estimation.drawing import Sampling, start_sampling
from osumcs_jax.estimation.problem import Problem, build_problem
from osumcs_jax.estimation.results import Result
from osumcs_jax.estimation.sampling import ExactSampler, fit_sampling
from osumcs_jax.estimation.validation import (
    as_numbers,
    as_vector,
    check_budget,
    check_outcomes,
    name_rows,
    outside_support,
)
from osumcs_jax.messages import listed
from osumcs_jax.methods import own
from osumcs_jax.methods.method import Method, recipe_of
from osumcs_jax.methods.recipe import Recipe
from osumcs_jax.methods.waves import run_waves
from osumcs_jax.settings import METHODS, History, Options, Settings, check_choice, check_count, split_budget


class LabelError(ValueError):
    """A study stopped after labelling began. Nothing that was paid for is lost.

    Attributes:
        rows, labels: The positions and values of every valid label obtained so far.
        known: The same as one value for each pool row, NaN elsewhere. Pass it to `estimate` to go on.
        returned: What the failing call of `label` returned, if it did.
    """

    def __init__(self, message: str, known: np.ndarray | None = None, returned: Any = None) -> None:
        super().__init__(message)
        self.known = np.empty(0) if known is None else known
        self.rows = np.flatnonzero(~np.isnan(self.known))
        self.labels = self.known[self.rows]
        self.returned = returned


def _labels_so_far(argument: str, values: Any, size: int, family: Family) -> np.ndarray:
    y = as_vector(argument, values, size, finite=False)
    rows = np.flatnonzero(~np.isnan(y))
    check_outcomes(argument, y[rows], family, rows)
    return y


def _store(y: np.ndarray, rows: np.ndarray, returned: Any, family: Family) -> None:
    """Keep the valid labels, then complain of the others."""
    values = as_numbers("What label returned", returned)
    if values.shape not in ((len(rows),), (len(rows), 1)):
        raise ValueError(f"label was asked for {len(rows):,} rows but returned shape {values.shape}.")
    values = values.reshape(-1)
    valid = ~outside_support(values, family)
    y[rows[valid]] = values[valid]
    check_outcomes("What label returned", values, family, rows)


def _settings(method: Any, target: str, criterion: Any, surrogate_family: Any, options: Any) -> Settings:
    """The call's settings, less those that the method overrides."""
    if not isinstance(method, Method):
        check_choice("method", method, METHODS)
    recipe = recipe_of(method).with_defaults(criterion=criterion, options=options)
    return Settings(recipe, target, recipe.criterion, surrogate_family, recipe.options or Options())


def _schedule(recipe: Recipe, budget: int, in_hand: int, problem: Problem) -> tuple[int, list[int]]:
    """The size of the uniform first wave, which may be zero, and those of the designed ones."""
    has_pilot, stands_in = recipe.spending.has_pilot, in_hand or problem.past is not None
    pilot_size = check_count("pilot_size", recipe.pilot_size, int(has_pilot and not stands_in))
    size = recipe.spending.size(budget, pilot_size, problem.size - in_hand)
    check_budget("budget", size, pilot_size * has_pilot + in_hand, problem.size, len(problem.names))
    sizes = split_budget(size, check_count("waves", recipe.waves))
    if has_pilot or recipe.design.learns:
        return pilot_size * has_pilot, sizes
    return sizes[0], sizes[1:]  # A uniform first wave needs no design, and is the same as a study's.


def _rehearsed(problem: Problem, settings: Settings) -> Settings:
    """Refuse unsuitable settings and faulty functions before any label is paid for."""
    with problem.computing():
        batch, empty = problem.batch(settings, [(0,)]), problem.labelled(*np.zeros((3, 0)))
        recipe = own.with_traced_code(settings.method, batch, empty)
        own.try_without_labels(recipe, batch, empty)
    return replace(settings, method=recipe)


def estimate(
    X: Any,
    s: Any,
    label: Callable[[np.ndarray], Any],
    family: str | Family = "binomial",
    pilot_size: int = 500,
    budget: int = 1000,
    method: str | Method = "efficient",
    seed: int = 0,
    *,
    target: str = "population",
    criterion: Any = "A",
    waves: int = 1,
    offset: Any = None,
    extra: Any = None,
    known: Any = None,
    history: History | None = None,
    names: Sequence[str] | None = None,
    surrogate_family: Any = None,
    options: Options | None = None,
    dtype: Any = "float64",
    device: Any = None,
) -> Result:
    """Label a uniform pilot, then exactly `budget` more rows of the method's choosing, and fit the GLM.

    Args:
        X: Covariates, rows by columns. No intercept is added.
        s: One surrogate, several, or None. `efficient` also takes text and missing values.
        label: Takes row positions and returns their outcomes. It is never asked twice for a row.
        method: "efficient", "osumcs", "osumc", "uniform", or a `Method`.
        pilot_size: `uniform` draws no pilot. It may be 0 when `known` or `history` stands in for one.
        target: "population" for the model's coefficients, "pool" for the fit to all rows of X.
        criterion: What the design minimises: "A" (the sum of variances), "standardized" (the same, free
            of units), "prediction", or coefficients and contrasts as in `Result.wald_test`.
        waves: The budget is spent in this many equal parts; `efficient` learns again before each.
        extra: Columns that help predict y without entering the GLM.
        known: Outcomes of pool rows that are labelled already, NaN elsewhere.
        history: Labelled rows from outside the pool.
        surrogate_family: The working family of `osumcs`, or one for each surrogate. By default it is
            binomial for 0/1 values, poisson for counts and otherwise gaussian.

    Raises:
        LabelError: If anything fails once labelling has begun. It holds the labels obtained.
    """
    settings = _settings(method, target, criterion, surrogate_family, options)
    recipe = settings.method.with_defaults(pilot_size=pilot_size, waves=waves)
    if not callable(label):
        raise ValueError("label must be a function of row positions, such as lambda rows: y[rows].")
    seed, budget = check_count("seed", seed, 0), check_count("budget", budget)
    s, offset, extra, known = align_rows(X, s=s, offset=offset, extra=extra, known=known)
    columns = {"offset": offset, "extra": extra, "history": align_history(history, X, s, extra, names)}
    problem = build_problem(
        X, s, family, **columns, names=names, dtype=dtype, device=device, keep_x=recipe.has_own_code
    )
    y = np.full(problem.size, np.nan)
    if known is not None:
        y[:] = _labels_so_far("known", known, problem.size, problem.family)
    sampling = start_sampling(problem.size, ~np.isnan(y))
    in_hand = int(sampling.included.sum())
    pilot_size, sizes = _schedule(recipe, budget, in_hand, problem)
    settings = _rehearsed(problem, settings)
    returned = None

    def obtain(rows: np.ndarray) -> None:
        nonlocal returned
        returned = label(rows.copy())
        _store(y, rows, align_returned(X, rows, returned), problem.family)
        returned = None

    sampler = ExactSampler(problem, settings, sampling, y, seed, obtain)
    try:
        run_waves(settings.method, sampler, pilot_size, sizes)
        return fit_sampling(problem, settings, sampler.sampling, y)
    except KeyboardInterrupt as interrupt:
        interrupt.known = y  # type: ignore[attr-defined]
        interrupt.add_note("The labels obtained so far are in this exception's `known`.")
        raise
    except Exception as error:
        raise LabelError(
            f"The study stopped on {type(error).__name__}: {error}\nThe {np.count_nonzero(~np.isnan(y)):,} "
            "labels so far are in this error's `rows` and `labels`; pass known=error.known to go on.",
            y,
            returned,
        ) from error


def estimate_from_sample(
    X: Any,
    y: Any,
    s: Any,
    probabilities: Any,
    family: str | Family = "binomial",
    method: str | Method = "efficient",
    surrogate_family: Any = None,
    target: str = "population",
    *,
    offset: Any = None,
    extra: Any = None,
    history: History | None = None,
    names: Sequence[str] | None = None,
    options: Options | None = None,
    seed: int = 0,
    dtype: Any = "float64",
    device: Any = None,
) -> Result:
    """Fit the GLM to a sample drawn elsewhere.

    Every array covers the whole pool, and y is NaN on unlabelled rows. `probabilities` holds each row's
    chance of being labelled, or one number for all; it may be NaN on unlabelled rows. `uniform` and
    `osumc` both give the weighted fit. The other arguments are those of `estimate`.
    """
    settings = _settings(method, target, "A", surrogate_family, options)
    y, s, probabilities, offset, extra = align_rows(
        X, y=y, s=s, probabilities=probabilities, offset=offset, extra=extra
    )
    columns = {"offset": offset, "extra": extra, "history": align_history(history, X, s, extra, names)}
    keep_x = settings.method.has_own_code
    problem = build_problem(X, s, family, **columns, names=names, dtype=dtype, device=device, keep_x=keep_x)
    y = _labels_so_far("y", y, problem.size, problem.family)
    labelled = ~np.isnan(y)
    if np.ndim(probabilities) == 0:
        probabilities = np.broadcast_to(as_numbers("probabilities", probabilities), problem.size)
    probabilities = as_vector("probabilities", probabilities, problem.size, finite=False)
    bad = np.flatnonzero(
        ~((probabilities > 0) & (probabilities <= 1)) & (labelled | ~np.isnan(probabilities))
    )
    if len(bad):
        raise ValueError(
            f"probabilities must lie in (0, 1], but are {listed(probabilities[bad])} at {name_rows(bad)}. "
            "Pass each row's chance of being labelled, not its weight."
        )
    sampling = Sampling(probabilities, labelled, labelled.astype(np.int16))
    return fit_sampling(problem, _rehearsed(problem, settings), sampling, y, check_count("seed", seed, 0))

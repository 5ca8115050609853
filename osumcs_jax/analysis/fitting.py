"""The waves of one study: draw exactly so many new rows, and estimate from those labelled."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from osumcs_jax.analysis.effects import effects_of
from osumcs_jax.analysis.exact_draws import (
    KNOWN,
    PILOT,
    Sampling,
    check_wave_size,
    draw_wave,
    own_wave,
    start_sampling,
    uniform_wave,
    without_pilot,
)
from osumcs_jax.common.messages import warn
from osumcs_jax.common.settings import Settings
from osumcs_jax.common.status import Safeguard, Status, TooFewLabels
from osumcs_jax.core.inference import Estimate
from osumcs_jax.imputers.evidence import Aim, Cheap, Labelled, Seed
from osumcs_jax.imputers.guesses import Guesses
from osumcs_jax.imputers.imputer import guess_columns
from osumcs_jax.imputers.learners.extras import learner_for
from osumcs_jax.inputs.label_rules import has_label
from osumcs_jax.inputs.problem import Problem
from osumcs_jax.methods.clusters import shares_of_clusters
from osumcs_jax.methods.design import Design, Wave
from osumcs_jax.methods.method import settings_for
from osumcs_jax.methods.own import as_it_is_now
from osumcs_jax.methods.recipe import Step
from osumcs_jax.methods.sample import MethodError, check_contract, score_not_finite
from osumcs_jax.methods.steps import run_design, run_estimator
from osumcs_jax.methods.thin import thin_terms
from osumcs_jax.methods.waves import run_waves
from osumcs_jax.numerics.probabilities import next_probabilities
from osumcs_jax.results.notes import report, safeguard_notes
from osumcs_jax.results.result import Result
from osumcs_jax.runtime.lookahead import looking_ahead_if_needed
from osumcs_jax.runtime.shapes import study_capacity
from osumcs_jax.runtime.stages import stage

raise_probabilities = stage(next_probabilities)


def as_of_now(settings: Settings) -> Settings:
    """With the method as a recipe, whose own functions will be traced afresh."""
    settings = settings_for(settings)
    return replace(settings, method=settings.method.with_own(as_it_is_now))


def wave_of(problem: Problem, sampling: Sampling, seed: int, index: int, size: int) -> Wave:
    """The next wave or, with a size of zero, the last one. `index` tells its random numbers apart."""
    words = [seed >> shift & 0xFFFFFFFF for shift in range(0, max(seed.bit_length(), 1), 32)]
    number = max(int(sampling.wave.max()), KNOWN) + (size > 0)
    return Wave(
        Seed(np.array([words], np.uint32), np.int32(index)),
        number,
        size,
        partial(problem.blocked, sampling.probabilities),
    )


def raised_by(problem: Problem, sampling: Sampling, score: Any, mix: float, size: int) -> tuple[Any, Any]:
    """The cumulative probabilities after a wave of `size` rows, and each row's chance in it."""
    usable = problem.cheap.pool.valid if sampling.usable is None else problem.blocked(sampling.usable, bool)
    if sampling.unit is not None:  # Only first rows are drawn, so only their probabilities mean anything.
        usable = np.asarray(usable) & problem.blocked(sampling.leads, bool)
    floor = problem.blocked(sampling.probabilities)
    available = problem.blocked(sampling.available & sampling.leads, bool)
    return raise_probabilities(score, usable, floor, available, mix, np.int32(size))


def training_rows(
    problem: Problem, sampling: Sampling, y: np.ndarray, *, pilot_only: bool = False
) -> tuple[Problem, Labelled]:
    """The labels that a step learns from, and the problem suited to them."""
    if pilot_only:
        pilot, known = sampling.wave == PILOT, sampling.wave == KNOWN
        rows = np.flatnonzero((pilot | known) & has_label(y))
        eligible = sampling.count((sampling.wave > KNOWN) | sampling.available)
        weight = np.where(known[rows], 1.0, eligible / max(sampling.count(pilot), 1))
    else:
        rows = np.flatnonzero(sampling.included & has_label(y))
        weight = 1 / sampling.probabilities[rows]
    if problem.costly is not None:
        problem.label_rules.check("A label", rows, y[rows])
    return problem.suited_to(rows, y[rows], weight), problem.labelled(rows, y[rows], weight)


def try_before_labels(problem: Problem, settings: Settings) -> None:
    """Refuse unsuitable settings and faulty functions before any label is paid for."""
    recipe, nothing = settings.method, start_sampling(problem.size, unit=problem.unit)
    with problem.computing():
        problem, labelled = training_rows(problem, nothing, problem.label_rules.none())
        aim, cheap = problem.prepared(settings)
        for step, run, size in ((recipe.design, run_design, 1), (recipe.estimator, run_estimator, 0)):
            if step.own is not None:
                trial = partial(run, step, aim, cheap, wave=wave_of(problem, nothing, 0, 0, size))
                # A sound function may fail without labels, and so hide that it would ignore the weights.
                if not _passes(recipe, trial, labelled) and cheap.survey.weight is not None and not size:
                    _passes(recipe, trial, _made_up(labelled, problem.size))


def _passes(recipe: Any, trial: Callable[[Labelled], Any], labelled: Labelled) -> bool:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            returned = trial(labelled)
            if getattr(returned, "drawn", None) is None:  # A sound draw of one row may well be refused.
                check_contract(recipe, np.asarray(returned.status))
    except MethodError:
        raise
    except Exception:
        return False
    return True


def _made_up(empty: Labelled, size: int) -> Labelled:
    random, count = np.random.default_rng(0), min(size, empty.rows.shape[1])
    rows, weight = empty.rows.copy(), empty.weight.copy()
    rows[0, :count], weight[0, 0, :count] = np.arange(count), size / count
    return Labelled(
        rows,
        jax.tree.map(lambda leaf: random.integers(2, size=leaf.shape).astype(leaf.dtype), empty.revealed),
        weight,
    )


@dataclass
class ExactSampler:
    """A study's side of the loop over waves. `label` is told each wave's rows, and fills in y.

    `final_size` is the number of labels that an estimate will follow at, if one will.
    """

    problem: Problem
    settings: Settings
    sampling: Sampling
    y: np.ndarray
    seed: int
    label: Callable[[np.ndarray], None] | None = None
    final_size: int | None = None

    @property
    def _next_wave(self) -> int:
        before = PILOT if self.settings.method.starts_uniform else KNOWN
        return max(int(self.sampling.wave.max()), before) + 1

    def draw_pilot(self, size: int) -> None:
        self._keep(uniform_wave(self.sampling, size, self.seed))

    def consult(self, design: Step, size: int, *, pilot_only: bool) -> Design:
        problem, labelled = training_rows(self.problem, self.sampling, self.y, pilot_only=pilot_only)
        wave = wave_of(problem, self.sampling, self.seed, self._next_wave, size)
        estimator = self.settings.method.estimator
        with problem.computing():  # Not round the whole loop: `label` runs under the caller's settings.
            evidence = *problem.prepared(self.settings), labelled
            chains: list[Any] = [lambda: self._raised(run_design(design, *evidence, wave).score, size)]
            same_shape = self.final_size and study_capacity(self.final_size) == labelled.rows.shape[1]
            if same_shape and not estimator.own:
                chains.append(lambda: run_estimator(estimator, *evidence, wave))
            with looking_ahead_if_needed(*chains):
                return run_design(design, *evidence, wave)

    def set_pilot_aside(self) -> None:
        self.sampling = without_pilot(self.sampling)

    def draw(self, design: Design, size: int) -> None:
        self._check(design)
        if design.drawn is not None:
            drawn, raised = (np.ravel(part)[: self.problem.size] for part in (design.drawn, design.score))
            self._keep(own_wave(self.sampling, raised, drawn, self._next_wave))
            return
        with self.problem.computing():
            jax.block_until_ready(design.score)  # The models' working memory is free before more is taken.
            raised, chances = (
                np.asarray(part).reshape(-1)[: self.problem.size] for part in self._raised(design.score, size)
            )
        raised = np.maximum(raised, self.sampling.probabilities)
        self._keep(draw_wave(self.sampling, raised, chances, size, self.seed, self._next_wave))

    def _check(self, design: Design) -> None:
        recipe, status = self.settings.method, np.asarray(design.status)
        check_contract(recipe, status)
        if status[0] != Status.CONVERGED:
            if recipe.design.own is not None:
                raise score_not_finite(recipe.design.own)
            raise ValueError(f"The pilot's fit failed, and safeguards are off. {Status(status[0]).message}")
        if (bits := int(np.asarray(design.safeguards)[0])) & Safeguard.NO_CHANCE:
            raise MethodError(safeguard_notes(Safeguard.NO_CHANCE)[0])
        warn(safeguard_notes(bits))

    def _raised(self, score: Any, size: int) -> tuple[Any, Any]:
        return raised_by(self.problem, self.sampling, score, float(self.settings.options.mix), size)

    def _keep(self, sampling: Sampling) -> None:
        self.sampling = sampling
        if self.label is not None:
            self.label(np.flatnonzero(sampling.wave == sampling.wave.max()))


def next_wave(
    problem: Problem, settings: Settings, sampling: Sampling, y: np.ndarray, size: int, seed: int
) -> Sampling:
    """Draw `size` new rows by the design, for a study that waits for its labels."""
    settings, size = as_of_now(settings), check_wave_size(sampling, size)
    sampler = ExactSampler(problem, settings, sampling, y, seed)
    run_waves(settings.method, sampler, 0, [size])
    return sampler.sampling


def uniform_equivalent(aim: Aim, cheap: Cheap, estimate: Estimate) -> float:
    """n uniform labels have N/n times the covariance of labelling all N, less that once for the pool.

    That holds for independent rows only.
    """
    if (
        estimate.census_cov is None
        or cheap.survey.by_cluster(aim.rules.target)
        or cheap.survey.unit is not None
        or np.isnan(estimate.census_cov).any()
    ):
        return np.nan
    contrast = None if aim.contrast is None else aim.contrast[0].astype(float)
    metric = (
        np.linalg.pinv(estimate.census_cov, hermitian=True) if contrast is None else contrast.T @ contrast
    )
    ours, census = ((metric * cov).sum() for cov in (estimate.cov, estimate.census_cov))
    return (
        float(cheap.columns.size / max(ours / census + (aim.rules.target == "pool"), 1.0))
        if census > 0
        else np.nan
    )


def only_estimate(estimate: Estimate) -> Estimate:
    """That of a study's one sample, on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0, 0], estimate)


def _guesses(settings: Settings, sampling: Sampling, y: np.ndarray, seed: int, problem: Problem) -> Guesses:
    """Those behind the estimate."""
    problem, labelled = training_rows(problem, sampling, y)
    with problem.computing():
        words = wave_of(problem, sampling, seed, 0, 0).seed
        return guess_columns(learner_for(problem.cheap, settings.options, labelled, words), labelled)[1]


def fit_sampling(
    problem: Problem, settings: Settings, sampling: Sampling, y: np.ndarray, seed: int = 0
) -> Result:
    rows, settings = np.flatnonzero(sampling.included), as_of_now(settings)
    problem, labelled = training_rows(problem, sampling, y)
    if len(rows) <= (count := len(problem.names)):
        raise TooFewLabels(f"{len(rows)} labels are too few for {count} coefficients. Label more rows.")
    recipe, thin = settings.method, np.zeros(count, bool)
    with problem.computing():
        aim, cheap = problem.prepared(settings)
        estimating = partial(
            run_estimator, recipe.estimator, aim, cheap, labelled, wave_of(problem, sampling, seed, 0, 0)
        )
        with looking_ahead_if_needed(estimating):
            estimate = only_estimate(fitted := estimating())
        clusters = shares_of_clusters(aim, cheap, labelled, None if recipe.estimator.own else fitted.coef)
        check_contract(recipe, estimate.status)
        # A failed fit often has thin coefficients, which are its cause.
        if estimate.safeguards & Safeguard.THIN or estimate.status in (Status.SINGULAR, Status.SEPARATED):
            thin = np.asarray(thin_terms(aim, cheap, labelled))[0]
    return report(
        problem,
        estimate,
        rows,
        problem.label_rules.outcomes(rows, y[rows]),
        1 / sampling.probabilities[rows],
        has_terms=problem.has_terms(rows, y[rows]),
        in_users_units=recipe.estimator.own is not None,
        thin=tuple(name for name, marked in zip(problem.names, thin, strict=False) if marked),
        clusters=clusters,
        method=recipe.name,
        target=settings.target,
        labels=sampling.count(has_label(y)),
        uniform_equivalent=uniform_equivalent(aim, cheap, estimate),
        _effects=effects_of(
            problem,
            y[rows],
            1 / sampling.probabilities[rows],
            partial(_guesses, settings, sampling, y, seed)
            if recipe.estimator.imputes and problem.costly
            else None,
        ),
    )

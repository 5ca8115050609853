"""A study's stored contents, handed to the statistical engine. This is where a study loads JAX."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from osumcs_jax.estimation.drawing import Sampling, start_sampling
from osumcs_jax.estimation.forecast import forecast
from osumcs_jax.estimation.notes import warn
from osumcs_jax.estimation.problem import build_problem
from osumcs_jax.estimation.results import Result
from osumcs_jax.estimation.sampling import fit_sampling, next_wave
from osumcs_jax.formulas.pool_tables import PoolTables
from osumcs_jax.labelling.contents import NEVER_DRAWN, Contents, Wave
from osumcs_jax.labelling.ledger import now
from osumcs_jax.labelling.nonresponse import LEAST_RESPONSE, response_probabilities
from osumcs_jax.labelling.plan import Forecast
from osumcs_jax.messages import counted
from osumcs_jax.settings import History, Settings


class _LazyEncoder:
    """Evaluates the stored formula only once a prediction asks for it, and only if it passes the checks."""

    def __init__(self, pool: PoolTables) -> None:
        self._pool = pool

    @cached_property
    def _encoder(self) -> Any:
        from osumcs_jax.formulas.formula import Encoder, ModelFormula

        pool = self._pool
        covariates = pool.tables.get("covariate", pool.tables["x"].iloc[:, :0])
        encoder = Encoder(ModelFormula(str(pool.formula), pool.names("covariate")), covariates)
        if encoder.names != pool.names("x"):
            raise ValueError("The formula no longer gives the terms that the study was begun with.")
        return encoder

    def __call__(self, table: Any) -> tuple[np.ndarray, np.ndarray | None]:
        return self._encoder(table)


class Engine:
    def __init__(self, contents: Contents, family: Any, settings: Settings) -> None:
        self._contents, self._settings = contents, settings
        pool = contents.pool
        tables = pool.tables
        history = None
        if "history_x" in tables:
            history = History(
                tables["history_x"].to_numpy(),
                pool.on_model_scale(tables["history_y"].to_numpy()[:, 0]),
                s=tables.get("history_surrogate"),
                extra=tables.get("history_extra"),
                offset=pool.vector("history_offset"),
            )
        self._problem = build_problem(
            np.ascontiguousarray(tables["x"].to_numpy()),
            tables.get("surrogate"),
            family,
            offset=pool.vector("offset"),
            extra=tables.get("extra"),
            names=pool.names("x"),
            history=history,
        )
        self._encode = _LazyEncoder(pool) if pool.formula else None

    def check(self) -> None:
        """Raise if the settings do not suit the pool."""
        with self._problem.computing():
            self._problem.batch(self._settings, [(0,)])

    def _outcomes(self) -> np.ndarray:
        return self._contents.pool.on_model_scale(self._contents.labels().to_numpy()[:, 0])

    def _sampling(self, waves: int) -> Sampling:
        """The design as it stood after a number of waves."""
        contents = self._contents
        if not waves:
            known = contents.pool.known()
            return start_sampling(len(known), known if known.any() else None)
        numbers, wave = contents.wave_numbers(), contents.waves[waves - 1]
        numbers[numbers > waves] = NEVER_DRAWN
        return Sampling(wave.probabilities.copy(), wave.included.copy(), numbers)

    def draw(self, size: int) -> Wave:
        done = len(self._contents.waves)
        seed = self._contents.settings["seed"]
        drawn = next_wave(self._problem, self._settings, self._sampling(done), self._outcomes(), size, seed)
        return Wave(np.flatnonzero(drawn.wave == done + 1), drawn.probabilities, drawn.included, now())

    def labelled_sample(self, adjust_missing: bool) -> tuple[Sampling, list[str]]:
        """The sample to estimate from, with a label on each of its rows, and what to say about it."""
        contents = self._contents
        labelled, waves, notes = contents.labelled(), len(contents.waves), []
        if not (labelled[contents.wave_numbers() > 0].any() or labelled.all()):
            drawn = np.sum(contents.wave_numbers() > 0)
            raise ValueError(
                f"None of the {drawn:,} drawn rows has a label yet. Record them first."
                if drawn
                else "Nothing has been drawn yet. Draw a pilot and record its labels first."
            )
        # A last wave without any label says nothing, and the design before it is still valid.
        while waves and not labelled[rows := contents.waves[waves - 1].rows].any():
            notes.append(f"Wave {waves} ({counted(len(rows), 'row')}) has no label and is left out.")
            waves -= 1
        sampling = self._sampling(waves)
        lacking, drawn = (sampling.wave >= 0) & ~labelled, np.sum(sampling.wave > 0)
        if not lacking.any():
            return sampling, notes
        waiting = np.sum(lacking & contents.waiting())
        count = (
            f"No label for {lacking.sum():,} of the {drawn:,} drawn rows: {waiting:,} waiting and "
            f"{lacking.sum() - waiting:,} unavailable."
        )
        if not lacking[sampling.included].any():
            return sampling, [
                *notes,
                f"{count} They are pilot rows, which this method's estimate leaves out.",
            ]
        if not lacking[sampling.wave > 0].any():
            raise ValueError("Labels that were in hand have been withdrawn. Record them again.")
        if not adjust_missing:
            raise ValueError(
                f"{count} Record their labels, or use --adjust-missing (adjust_missing=True), which assumes "
                "that they are missing at random given the covariates and the surrogates."
            )
        return self._reweighted(sampling, labelled, [*notes, count])

    def _reweighted(
        self, sampling: Sampling, labelled: np.ndarray, notes: list[str]
    ) -> tuple[Sampling, list[str]]:
        asked = sampling.wave > 0
        response = response_probabilities(self._contents.pool, sampling.probabilities, asked, labelled)
        notes[-1] += (
            " The others are reweighted, which is valid only if labels are missing at random given the "
            "covariates and the surrogates."
        )
        if response[asked].min() <= LEAST_RESPONSE:
            notes.append("Some kinds of row almost never yield a label, so the estimate for them is a guess.")
        probabilities = sampling.probabilities * response
        return sampling._replace(probabilities=probabilities, included=sampling.included & labelled), notes

    def fit(self, adjust_missing: bool) -> Result:
        sampling, notes = self.labelled_sample(adjust_missing)
        if dropped := self._contents.pool.dropped:
            notes.append(f"The pool leaves out {counted(dropped, 'row')} with missing covariates.")
        result = fit_sampling(self._problem, self._settings, sampling, self._outcomes())
        warn(notes)
        return replace(result, notes=(*result.notes, *notes), _encode=self._encode)

    def forecaster(self) -> Forecast:
        sampling = self._sampling(len(self._contents.waves))
        return partial(forecast, self._problem, self._settings, sampling, self._outcomes())

"""A labelling study that waits for its labels.

JAX and formulaic are imported by the methods that need them, so that a study opens at once.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from osumcs_jax.formulas.cells import cite
from osumcs_jax.formulas.ids import IdLookup
from osumcs_jax.formulas.pool_tables import SOURCE_ATTRIBUTE, PoolTables, Source
from osumcs_jax.labelling import reports, stored_settings, study_file
from osumcs_jax.labelling.batches import Batch, Receipt
from osumcs_jax.labelling.contents import Contents
from osumcs_jax.labelling.ledger import Entry, now
from osumcs_jax.labelling.pairing import Columns, paired
from osumcs_jax.labelling.plan import Plan, make_plan
from osumcs_jax.labelling.reading import label_columns, read_batch
from osumcs_jax.messages import counted, quoted, warn
from osumcs_jax.settings import History, Options, Settings, check_count
from osumcs_jax.supports import family_facts

if TYPE_CHECKING:
    from osumcs_jax.core.families import Family
    from osumcs_jax.estimation.results import Result
    from osumcs_jax.labelling.engine import Engine


class Study:
    """Draws rows to label in waves, keeps their labels, and fits the GLM.

    `Study(X, s)` takes arrays, adds no intercept and uses row positions as ids. `Study.from_formula`
    takes a table. Either way the study keeps its own copy of the pool.

    Args:
        X: The model matrix, a row per unit of the pool.
        s: The surrogates: None, a vector, a matrix or a table. They may be text, or missing on some rows.
        family: A family's name, or a `Family`.
        offset: Added to the linear predictor.
        extra: Columns that help to predict the outcome but are not in the model.
        names: The names of the columns of X.
        known: Labels already in hand, NaN on the other rows.
        history: Labelled rows from outside the pool. They train the design and never enter the estimate.
        method: "efficient", "osumcs", "osumc" or "uniform".
        target: "population", or "pool" for the fit that labelling every row would give.
        criterion: What the design makes precise: "A", "standardized", "prediction", a list of terms or
            a contrast matrix.
        surrogate_family: The surrogate's working family under "osumcs"; chosen from its values if None.
        options: Tuning.
        seed: With the pool, the labels and the sizes of the waves, it fixes every draw.
    """

    def __init__(
        self,
        X: Any,
        s: Any = None,
        family: str | Family = "binomial",
        *,
        offset: Any = None,
        extra: Any = None,
        names: Sequence[str] | None = None,
        known: Any = None,
        history: History | None = None,
        method: str = "efficient",
        target: str = "population",
        criterion: Any = "A",
        surrogate_family: Any = None,
        options: Options | None = None,
        seed: int = 0,
    ) -> None:
        from osumcs_jax.formulas.building import array_pool

        settings = Settings(method, target, criterion, surrogate_family, options or Options())
        pool = array_pool(X, s, offset=offset, extra=extra, names=names, known=known, history=history)
        self._begin(pool, family, settings, seed)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        surrogate: str | Sequence[str] | None = None,
        id: str | None = None,
        family: str | Family = "binomial",
        extra: str | Sequence[str] | None = None,
        known: str | None = None,
        history: Any = None,
        drop_missing: bool = False,
        method: str = "efficient",
        target: str = "population",
        criterion: Any = "standardized",
        surrogate_family: Any = None,
        options: Options | None = None,
        seed: int = 0,
    ) -> Self:
        """Begin a study of a pandas, Polars or Arrow table.

        `surrogate`, `extra`, `id` and `known` name columns; without `id`, ids are row positions. The
        outcome's own column is ignored unless `known` names it. `history` is a table with the same columns
        and the outcome. Rows that miss a covariate are an error unless `drop_missing` is set. The other
        arguments are those of `Study`.
        """
        from osumcs_jax.formulas.building import formula_pool

        settings = Settings(method, target, criterion, surrogate_family, options or Options())
        roles: dict[str, Any] = {"id": id, "surrogate": surrogate, "extra": extra, "known": known}
        pool = formula_pool(formula, data, **roles, history=history, drop_missing=drop_missing)
        study = cls.__new__(cls)
        study._begin(pool, family, settings, seed)
        if isinstance(data, pd.DataFrame) and SOURCE_ATTRIBUTE in data.attrs:
            study._contents.source = Source(**data.attrs[SOURCE_ATTRIBUTE])
        return study

    def _begin(self, pool: PoolTables, family: str | Family, settings: Settings, seed: int) -> None:
        facts = family_facts(family)
        self._family, self._settings = facts.name if facts.built_in else family, settings
        self._contents = Contents(pool, stored_settings.pack(self._family, settings, seed))
        labels = {
            role: self._checked_labels(pool, role) for role in ("known", "history_y") if role in pool.tables
        }
        self._contents.pool = replace(pool, tables=pool.tables | labels)
        if "known" in labels:
            given, time = labels["known"].iloc[:, 0].dropna(), now()
            self._contents.entries = [Entry(row, (value,), time, "in hand") for row, value in given.items()]
        # A fault in the pool must show now, before anyone pays for a label.
        self._engine.check()

    def _checked_labels(self, pool: PoolTables, role: str) -> pd.DataFrame:
        column = pool.tables[role].iloc[:, 0]
        (reader,) = label_columns(self._contents, family_facts(self._family).support)
        values, faulty = reader.read(column)
        if role == "history_y":
            faulty |= np.isnan(values)
        if faulty.any():
            where = "in hand" if role == "known" else "of history"
            raise ValueError(f"The labels {where} must be {reader.description}: {cite(column, faulty)}.")
        return pd.DataFrame({pool.outcome: values})

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, family: Family | None = None, options: Options | None = None
    ) -> Self:
        """Open a saved study. Nothing in the file is run.

        A file cannot hold your own `Family` or scikit-learn models: pass them again.
        """
        study = cls.__new__(cls)
        study._contents = study_file.load(Path(path))
        study._family, study._settings = stored_settings.unpack(study._contents.settings, family, options)
        return study

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new study file, or add the new waves and labels to this study's file.

        Labels that others saved there meanwhile are kept. Any other file is left as it is.
        """
        path = Path(path)
        (study_file.update if path.is_file() else study_file.create)(self._contents, path)

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves out what is derived, which includes arrays on a device."""
        return {"_contents": self._contents.copy(), "_family": self._family, "_settings": self._settings}

    @cached_property
    def _engine(self) -> Engine:
        from osumcs_jax.labelling.engine import Engine

        return Engine(self._contents, self._family, self._settings)

    @cached_property
    def _lookup(self) -> IdLookup:
        return IdLookup(self._contents.pool.ids)

    def draw(self, n: int) -> np.ndarray:
        """Draw exactly `n` new rows and return their ids, in the pool's order. The first draw is the pilot.

        While rows of the last wave still wait for a label, this warns and returns those rows again.
        """
        contents = self._contents
        n = check_count("The number of rows to draw", n)
        rows = np.flatnonzero(contents.waiting())
        if len(rows):
            warnings.warn(
                f"Wave {len(contents.waves)} is unfinished, so nothing new was drawn: here again are the "
                f"{counted(len(rows), 'row')} without a label. Record them, or give them up with "
                "--unavailable (unavailable=True).",
                stacklevel=2,
            )
            return contents.pool.id_values(rows)
        contents.waves.append(self._engine.draw(n))
        return contents.pool.id_values(contents.waves[-1].rows)

    def sheet(self, show: str | Sequence[str] = (), *, unblind: bool = False) -> pd.DataFrame:
        """The ids that wait for a label, and an empty outcome column.

        `show` adds columns of the pool. `unblind` adds the surrogates and the inclusion probabilities.
        """
        return reports.sheet(self._contents, [show] if isinstance(show, str) else list(show), unblind)

    def record(
        self,
        ids: Any,
        labels: Any,
        *,
        correct: bool = False,
        unavailable: bool = False,
        note: str = "",
        column: Columns = None,
        map: Mapping[Any, Any] | None = None,
        comments: Any = None,
    ) -> Receipt:
        """Record a batch of labels, paired with `ids` by position: all of them or, on any fault, none.

        Args:
            ids: Drawn rows, in any order. A label that is already recorded does no harm.
            labels: A table with each costly column by its name; for one column, a vector will do. It holds
                numbers, yes and no, or a category's levels. An empty row is left waiting.
            correct: Replace labels that were recorded with another value. The ledger keeps the old ones.
            unavailable: Take an empty row to mean that it cannot be labelled.
            note: Kept in the ledger beside each new entry.
            column: The table's own name for the costly column, or {costly column: name} for several.
            map: What the labels' words mean, such as {"Positive": 1, "Negative": 0, "Unsure": None}.
                A map under a costly column's name serves that column alone.
            comments: A remark for each row, kept in the ledger. By default the table's column "comment".

        Returns:
            The counts `new`, `corrected`, `unavailable`, `unchanged` and `blank`.
        """
        contents = self._contents
        returned = paired(contents.pool, ids, labels, column, comments)
        reading = read_batch(label_columns(contents, family_facts(self._family).support), returned, map)
        batch = Batch(contents, self._lookup, returned, reading)
        added, receipt = batch.entries(correct, unavailable, str(note))
        contents.entries += added
        warn(reading.notes)
        return receipt

    def status(self) -> pd.DataFrame:
        """By wave, the rows `drawn`, `labelled`, `unavailable` and `waiting`. Wave 0 was in hand."""
        return self._contents.progress()

    def ledger(self) -> pd.DataFrame:
        """Every label ever recorded, in order, with the value that it replaced."""
        return reports.ledger(self._contents)

    def fit(self, *, adjust_missing: bool = False) -> Result:
        """Estimate the coefficients from the labels so far.

        A last wave with no label at all is left out, with a warning. Other drawn rows without a label are
        an error. With `adjust_missing`, the labelled rows stand in for them, weighted by their estimated
        chance of yielding a label; this assumes labels missing at random.
        """
        return self._engine.fit(adjust_missing)

    def export(self, *, adjust_missing: bool = False) -> pd.DataFrame:
        """The rows of the estimate with their `wave`, `probability` and `weight`, for other software."""
        sampling, notes = self._engine.labelled_sample(adjust_missing)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return reports.weighted_rows(
            self._contents, sampling.probabilities, np.flatnonzero(sampling.included)
        )

    def plan(
        self,
        budgets: Sequence[int] | int | None = None,
        *,
        width: float | None = None,
        terms: str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Plan:
        """Forecast the widths of the intervals after `budgets` further labels, beside uniform sampling.

        With `width`, also find the budget that makes every interval of `terms` that narrow. The terms
        default to all but the intercept. Rows that are drawn and have no label count as labelled.
        """
        progress = self.status()
        if not progress["labelled"][progress.index > 0].any():
            raise ValueError("A plan needs the pilot's labels. Draw a pilot and record them first.")
        if lacking := int(progress["waiting"].sum() + progress["unavailable"].sum()):
            warnings.warn(
                f"The plan counts on labels for {counted(lacking, 'drawn row')} without one.", stacklevel=2
            )
        drawn = int(progress["drawn"].sum())
        return make_plan(
            self._engine.forecaster(),
            self._contents.pool.names("x"),
            labels=drawn,
            remaining=len(self._contents.pool.ids) - drawn,
            budgets=budgets,
            width=width,
            terms=terms,
            level=level,
        )

    def __repr__(self) -> str:
        pool, progress = self._contents.pool, self.status()
        return (
            f"<Study of {quoted(pool.formula or pool.outcome)}: {counted(len(pool.ids), 'row')}, "
            f"{progress['labelled'].sum():,} labelled, {progress['waiting'].sum():,} waiting>"
        )

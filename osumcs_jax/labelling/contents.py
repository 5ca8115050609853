"""Everything that a study knows, as plain data. Nothing here needs JAX."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osumcs_jax.labelling.ledger import OUTCOME_SCALES, Entry, current

NEVER_DRAWN = -1
SOURCE_ATTRIBUTE = "osumcs_source"  # in DataFrame.attrs


@dataclass(frozen=True)
class Pool:
    """The study's own copy of the rows.

    `tables` maps a role to its columns, each float64 or a category: "x" (the model matrix), and where
    they exist "offset", "surrogate", "extra", "covariate" (what the formula reads), "known" (labels in
    hand), and "history_" before "x", "y", "offset", "surrogate" and "extra".
    """

    ids: list[str]
    tables: dict[str, pd.DataFrame]
    integer_ids: bool = True
    id_name: str = "row"
    outcome: str = "y"
    outcome_scale: str | None = None
    formula: str | None = None
    dropped: int = 0

    def id_values(self, rows: Any) -> np.ndarray:
        """The ids of some rows, as integers if that is how they were given."""
        ids = [self.ids[row] for row in rows]
        return np.array([int(text) for text in ids], np.int64) if self.integer_ids else np.array(ids, object)

    def names(self, role: str) -> list[str]:
        return list(self.tables.get(role, ()))

    def vector(self, role: str) -> np.ndarray | None:
        return self.tables[role].to_numpy(np.float64)[:, 0] if role in self.tables else None

    def known(self) -> np.ndarray:
        labels = self.vector("known")
        return np.zeros(len(self.ids), bool) if labels is None else ~np.isnan(labels)

    def user_columns(self) -> dict[str, pd.Series]:
        """The columns as the user gave them; for arrays, those of the model matrix."""
        roles = ("covariate",) if self.formula else ("x", "offset")
        tables = (self.tables[role] for role in (*roles, "surrogate", "extra") if role in self.tables)
        return {str(name): column for table in tables for name, column in table.items()}

    def on_model_scale(self, labels: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return OUTCOME_SCALES[self.outcome_scale](labels) if self.outcome_scale else labels


class Wave(NamedTuple):
    """One draw: its rows, and for the whole pool the probabilities and the estimate's rows after it."""

    rows: np.ndarray
    probabilities: np.ndarray
    included: np.ndarray
    time: str


class Source(NamedTuple):
    """The file that a pool was read from."""

    path: str
    size: int
    sha256: str


@dataclass
class Contents:
    pool: Pool
    settings: dict[str, Any]
    source: Source | None = None
    waves: list[Wave] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)

    def wave_numbers(self) -> np.ndarray:
        """For each row: 0 if its label was in hand, else the wave that drew it, else NEVER_DRAWN."""
        numbers = np.where(self.pool.known(), 0, NEVER_DRAWN).astype(np.int16)
        for number, wave in enumerate(self.waves, start=1):
            numbers[wave.rows] = number
        return numbers

    def labels(self) -> np.ndarray:
        labels = np.full(len(self.pool.ids), np.nan)
        recorded = current(self.entries)
        labels[list(recorded)] = np.array(list(recorded.values()), np.float64)
        return labels

    def waiting(self) -> np.ndarray:
        """A mask of the drawn rows that are neither labelled nor given up."""
        waiting = self.wave_numbers() > 0
        waiting[[entry.row for entry in self.entries]] = False
        return waiting

    def progress(self) -> pd.DataFrame:
        numbers, waiting = self.wave_numbers(), self.waiting()
        labelled = ~np.isnan(self.labels())
        masks = {"drawn": True, "labelled": labelled, "unavailable": ~labelled & ~waiting, "waiting": waiting}
        counts = {
            name: np.bincount(numbers[(numbers >= 0) & mask], minlength=len(self.waves) + 1)
            for name, mask in masks.items()
        }
        table = pd.DataFrame(counts).rename_axis("wave")
        return table[table["drawn"] > 0]

"""Everything that a study knows, as plain data. Nothing here needs JAX."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osumcs_jax.formulas.pool_tables import PoolTables, Source
from osumcs_jax.labelling.ledger import Entry, current

NEVER_DRAWN = -1


class Wave(NamedTuple):
    """One draw: its rows, and for the whole pool the probabilities and the estimate's rows after it."""

    rows: np.ndarray
    probabilities: np.ndarray
    included: np.ndarray
    time: str


@dataclass
class Contents:
    pool: PoolTables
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

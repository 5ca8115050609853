"""A pool as plain tables, and the file that it came from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

OUTCOME_SCALES = {"log": np.log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "sqrt": np.sqrt}
SOURCE_ATTRIBUTE = "osumcs_source"  # in DataFrame.attrs


@dataclass(frozen=True)
class PoolTables:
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


class Source(NamedTuple):
    """The file that a pool was read from."""

    path: str
    size: int
    sha256: str

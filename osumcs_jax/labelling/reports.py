"""A study's rows as tables: the sheet for the labellers, the ledger and the weighted sample."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from osumcs_jax.formulas.cells import find_column
from osumcs_jax.formulas.ids import holds_integers
from osumcs_jax.formulas.pool_tables import PoolTables
from osumcs_jax.labelling.contents import Contents
from osumcs_jax.labelling.ledger import history_table


def _table(pool: PoolTables, rows: np.ndarray, columns: Iterable[tuple[str, Any]]) -> pd.DataFrame:
    """The ids and further columns. A name that is taken gets a trailing underscore."""
    table = {pool.id_name: pool.id_values(rows)}
    for name, values in columns:
        while name in table:
            name += "_"
        table[name] = values
    return pd.DataFrame(table)


def _user_values(column: pd.Series, rows: np.ndarray) -> Any:
    return (column.astype("Int64") if holds_integers(column) else column).array[rows]


def sheet(contents: Contents, show: list[str], unblind: bool) -> pd.DataFrame:
    pool, rows = contents.pool, np.flatnonzero(contents.waiting())
    available = pool.user_columns()
    header = list(available)
    names = [header[find_column(header, name)] for name in show] + (
        pool.names("surrogate") if unblind else []
    )
    columns: list[tuple[str, Any]] = [(pool.outcome, np.full(len(rows), np.nan))]
    columns += [(name, _user_values(available[name], rows)) for name in dict.fromkeys(names)]
    if unblind:
        columns.append(("probability", contents.waves[-1].probabilities[rows] if contents.waves else []))
    return _table(pool, rows, columns)


def ledger(contents: Contents) -> pd.DataFrame:
    history = history_table(contents.entries)
    rows = history.pop("row").to_numpy()
    return _table(contents.pool, rows, [("wave", contents.wave_numbers()[rows]), *history.items()])


def weighted_rows(contents: Contents, probabilities: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
    pool = contents.pool
    columns = [(pool.outcome, contents.labels()[rows])]
    columns += [(name, _user_values(column, rows)) for name, column in pool.user_columns().items()]
    design = {"wave": contents.wave_numbers(), "probability": probabilities}
    columns += [(name, values[rows]) for name, values in design.items()]
    return _table(pool, rows, [*columns, ("weight", 1 / probabilities[rows])])

"""Building a study's pool from a formula and a table, or from arrays."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from osumcs_jax.formulas.cells import as_frame, clean_column, find_column, name_key, place, select
from osumcs_jax.formulas.expressions import MAX_COLUMNS
from osumcs_jax.formulas.formula import Encoder, ModelFormula, conform
from osumcs_jax.formulas.ids import holds_integers, pool_ids
from osumcs_jax.formulas.pool_tables import PoolTables
from osumcs_jax.messages import counted, listed, quoted

Names = str | Sequence[str] | None


def name_list(names: Names) -> list[str]:
    found = [] if names is None else [names] if isinstance(names, str) else list(names)
    if not all(isinstance(name, str) for name in found):
        raise ValueError("With a formula, surrogate, extra, id and known are names of the table's columns.")
    return list(dict.fromkeys(found))


def _cleaned(table: pd.DataFrame, categories: Any = (), in_model: bool = True) -> pd.DataFrame:
    columns = {
        name: clean_column(column, category=name in categories, in_model=in_model).array
        for name, column in table.items()
    }
    return pd.DataFrame(columns, index=table.index)


def _complete_rows(covariates: pd.DataFrame, drop_missing: bool) -> np.ndarray:
    missing = covariates.isna()
    complete = ~missing.any(axis=1).to_numpy(bool)
    if complete.all():
        return complete
    report = listed(
        (
            f"{quoted(name)} on {counted(column.sum(), 'row')} "
            f"(first on {place(column.index, column.argmax())})"
            for name, column in missing.items()
            if column.any()
        ),
        most=20,
    )
    if not complete.any():
        raise ValueError(f"No row has every covariate. Missing: {report}.")
    rows = f"{np.sum(~complete):,} of {len(complete):,} rows"
    if not drop_missing:
        raise ValueError(
            f"Covariates are missing: {report}. Fill them in, or leave out {rows} with "
            "--drop-missing (drop_missing=True)."
        )
    warnings.warn(f"Left out {rows} for missing covariates: {report}.", stacklevel=4)
    return complete


def _without_unused_levels(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    return table


def _check_roles(model: ModelFormula, id: str | None, predictors: list[str]) -> None:
    if name_key(model.outcome) in map(name_key, [*predictors, *name_list(id)]):
        raise ValueError(
            f"The outcome {quoted(model.outcome)} cannot also be the id, a surrogate or an extra column. "
            "If that column holds labels already in hand, name it with --known (known=)."
        )


def formula_pool(
    formula: str,
    data: Any,
    *,
    id: str | None,
    surrogate: Names,
    extra: Names,
    known: str | None,
    history: Any,
    drop_missing: bool,
) -> PoolTables:
    table = as_frame(data)
    if not len(table):
        raise ValueError("The pool has no rows.")
    if id is not None and id in table.index.names and id not in table:
        table = table.reset_index(id)
    predictors = {"surrogate": name_list(surrogate), "extra": name_list(extra)}
    model = ModelFormula(formula)
    _check_roles(model, id, [*predictors["surrogate"], *predictors["extra"]])
    if model.has_dot:
        taken = [
            model.outcome,
            *name_list(id),
            *name_list(known),
            *predictors["surrogate"],
            *predictors["extra"],
        ]
        spelling = {name_key(name): name for name in model.columns}
        free = [name for name in table.columns if name_key(name) not in map(name_key, taken)]
        model = ModelFormula(formula, [spelling.get(name_key(name), str(name)) for name in free])

    id_column = pd.Series(range(len(table))) if id is None else select(table, name_list(id))[id]
    ids = np.array(pool_ids(id_column), object)
    tables = {"covariate": _cleaned(select(table, model.columns), model.categories)}
    for role, names in predictors.items():
        tables[role] = _cleaned(select(table, names), model.categories, in_model=False)
    if known is not None:
        tables["known"] = table.iloc[:, [find_column(list(table.columns), known)]]
    keep = _complete_rows(tables["covariate"], drop_missing)
    tables = {role: _without_unused_levels(columns[keep]) for role, columns in tables.items()}

    encoder = Encoder(model, tables["covariate"])
    tables |= _model_tables("", encoder.X, encoder.offset, encoder.names)
    if history is not None:
        past = as_frame(history)
        try:
            tables |= _model_tables("history_", *encoder(past), encoder.names)
            tables["history_y"] = select(past, [model.outcome])
            tables |= {
                f"history_{role}": conform(past, tables[role], allow_missing=True) for role in predictors
            }
        except ValueError as error:
            raise ValueError(f"In history: {error}") from None
    return PoolTables(
        ids=ids[keep].tolist(),
        tables={role: columns for role, columns in tables.items() if columns.shape[1]},
        integer_ids=holds_integers(id_column),
        id_name="row" if id is None else id,
        outcome=model.outcome,
        outcome_scale=model.outcome_scale,
        formula=formula,
        dropped=int(np.sum(~keep)),
    )


def _model_tables(prefix: str, X: Any, offset: Any, names: Sequence[str] | None) -> dict[str, pd.DataFrame]:
    matrix = _columns(X, "x")
    if names is not None:
        if len(names) != matrix.shape[1]:
            raise ValueError(f"{prefix}X has {matrix.shape[1]} columns, but there are {len(names)} names.")
        matrix = matrix.set_axis([str(name) for name in names], axis=1)
    if matrix.shape[1] > MAX_COLUMNS:
        raise ValueError(f"X has {matrix.shape[1]:,} columns; the limit is {MAX_COLUMNS:,}.")
    if matrix.columns.has_duplicates:
        raise ValueError("The columns of X need different names.")
    tables = {prefix + "x": matrix} | (
        {} if offset is None else {prefix + "offset": _columns(offset, "offset")}
    )
    try:
        return {role: table.astype(np.float64) for role, table in tables.items()}
    except (TypeError, ValueError):
        raise ValueError("X and offset must hold numbers. For categories, use Study.from_formula.") from None


def _columns(values: Any, stem: str) -> pd.DataFrame:
    """A copy of an array or a table, with names on its columns."""
    if isinstance(values, pd.Series):
        return values.to_frame(stem if values.name is None else str(values.name)).copy()
    if hasattr(values, "columns"):
        return as_frame(values).rename(columns=str).copy()
    array = np.array(values, subok=np.ma.isMaskedArray(values))
    if array.ndim == 1 and stem != "x":
        return pd.DataFrame({stem: array})
    if array.ndim != 2:
        wanted = "X must be a matrix" if stem == "x" else f"{stem} must be a vector or a matrix"
        raise ValueError(f"{wanted} with a row per unit, but has shape {array.shape}.")
    return pd.DataFrame(array, columns=[f"{stem}{i}" for i in range(array.shape[1])], copy=False)


def _array_tables(prefix: str, rows: Any, names: Sequence[str] | None) -> dict[str, pd.DataFrame]:
    tables = _model_tables(prefix, rows["X"], rows["offset"], names)
    for role, stem in (("surrogate", "s"), ("extra", "extra")):
        if rows[stem] is not None:
            tables[prefix + role] = _cleaned(_columns(rows[stem], stem), in_model=False)
    if rows["y"] is not None:
        tables["history_y" if prefix else "known"] = _columns(rows["y"], "y")
    size = len(tables[prefix + "x"])
    for role, table in tables.items():
        if len(table) != size:
            raise ValueError(f"X has {size:,} rows, but {role.replace('_', ' ')} has {len(table):,}.")
        if role in ("known", "history_y", prefix + "offset") and table.shape[1] != 1:
            raise ValueError(
                f"{role.replace('_', ' ')} needs one value per row, but has shape {table.shape}."
            )
    return tables


def array_pool(
    X: Any, s: Any, *, offset: Any, extra: Any, names: Any, known: Any, history: Any
) -> PoolTables:
    tables = _array_tables("", {"X": X, "s": s, "offset": offset, "extra": extra, "y": known}, names)
    if history is not None:
        past = {name: getattr(history, name) for name in ("X", "y", "s", "extra", "offset")}
        tables |= _array_tables("history_", past, list(tables["x"]))
    return PoolTables(ids=[str(row) for row in range(len(tables["x"]))], tables=tables)

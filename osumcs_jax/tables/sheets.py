"""Sheets that people label from, on their way out and back."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from osumcs_jax.tables.grid import Request
from osumcs_jax.tables.reading import read_request
from osumcs_jax.tables.writing import table_suffix, write_bytes, write_table
from osumcs_jax.tables.xlsx_writing import Check, workbook_bytes

__all__ = ["Check", "read_sheet", "write_sheet"]


def write_sheet(
    table: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    checks: Mapping[str, Check] | None = None,
    comment: str | None = None,
    overwrite: bool = False,
) -> None:
    """Like `write_table`. In xlsx, `checks` guard the label columns and `comment` gets room to write in."""
    if table_suffix(Path(path)) == ".xlsx":
        write_bytes(workbook_bytes(table, checks, comment), Path(path), overwrite)
    else:
        write_table(table, path, overwrite=overwrite)


def read_sheet(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    id: str,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Like `read_table`, for rows whose ids a study will check: one called "Total" may be real."""
    request = Request.of(columns, id, optional=optional, text=text)._replace(ids_known=True)
    return read_request(path, request, encoding, decimal, sheet)

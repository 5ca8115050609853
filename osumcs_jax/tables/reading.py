"""Reading CSV, TSV, gzip, Parquet and xlsx files, told apart by their content."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_string_dtype

from osumcs_jax.formulas.cells import TEXT, with_sorted_levels
from osumcs_jax.formulas.pool_tables import SOURCE_ATTRIBUTE, Source
from osumcs_jax.messages import quoted
from osumcs_jax.tables.content import read_bytes, unpacked
from osumcs_jax.tables.grid import Request
from osumcs_jax.tables.numbers import plain_numbers
from osumcs_jax.tables.text import TextTable
from osumcs_jax.tables.workbook import read_workbook

MAX_PARQUET_CELLS = 500_000_000


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    id: str | None = None,
    others: bool = False,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a pool or a sheet of labels, for `Study.from_formula` or `Study.record`.

    Cells stay as they were typed, except that numbers get a decimal point and lose their thousands
    separators; the study decides what they mean. The index holds each row's line, for messages.

    Args:
        path: A CSV, TSV, Parquet or xlsx file, gzipped or not.
        columns: The columns to read. The header is the row that holds them, in any letter case.
        id: The id column, which is read too and never treated as numbers.
        others: Read the remaining columns as well.
        optional: Columns to read if the file has them.
        text: Columns to read as text, exactly as typed, such as notes and codes.
        encoding: The code page of a text file that is not Unicode.
        decimal: "." or ",", where the file leaves it open.
        sheet: The worksheet, where several hold the columns.
    """
    return read_request(path, Request.of(columns, id, others, optional, text), encoding, decimal, sheet)


def read_request(
    path: str | os.PathLike[str],
    request: Request,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> pd.DataFrame:
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark is '.' or ',', not {quoted(decimal)}.")
    others: Any = list
    try:
        stored = read_bytes(Path(path))
        content, separator = unpacked(stored), ","
        if content.startswith(b"PAR1"):
            table = _read_parquet(content, request)
        elif content.startswith(b"PK\x03\x04"):
            table = read_workbook(content, request, sheet)
        else:
            file = TextTable(content, request, encoding)
            table, separator, others = file.read(request), file.separator, lambda: file.other_columns(request)
        typed = [
            name
            for name in table
            if name not in (request.id, *request.verbatim) and is_string_dtype(table[name].dtype)
        ]
        plain_numbers(table, typed, decimal, None if separator == ";" else ".", others)
        for name in set(request.verbatim).intersection(table):
            table[name] = table[name].astype(TEXT).fillna("")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    # A study made from this table can then notice that the file has changed.
    source = Source(str(Path(path).resolve()), len(stored), hashlib.sha256(stored).hexdigest())
    table.attrs[SOURCE_ATTRIBUTE] = source._asdict()
    return table


def _read_parquet(content: bytes, request: Request) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        header = file.schema_arrow.names
        positions = request.positions(header)
        if file.metadata.num_rows * len(positions) > MAX_PARQUET_CELLS:
            raise ValueError(f"The table has more than {MAX_PARQUET_CELLS:,} cells. Use a part of the pool.")
        stored = file.read([header[position] for position in positions.values()])
        # Nullable integers, so that one empty cell does not round long ids.
        table = stored.to_pandas(ignore_metadata=True, types_mapper={pyarrow.int64(): pd.Int64Dtype()}.get)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file cannot be read ({error}). Export it again.") from None
    table = with_sorted_levels(table.set_axis(list(positions), axis=1))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))

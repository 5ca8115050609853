"""Reading CSV, TSV, gzip, Parquet and xlsx files, told apart by their content."""

import csv
import gzip
import hashlib
import io
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd
from pandas.api.types import is_string_dtype

from osumcs_jax.labelling.cells import name_key, with_sorted_levels
from osumcs_jax.labelling.contents import SOURCE_ATTRIBUTE, Source
from osumcs_jax.messages import listed, quoted
from osumcs_jax.tables.encoding import GUESS, REMEDY, check_guess, find_encoding
from osumcs_jax.tables.grid import (
    HEADER_SEARCH_ROWS,
    Header,
    Request,
    Row,
    collect,
    find_header,
    noting_short_rows,
)
from osumcs_jax.tables.numbers import plain_numbers

MAX_BYTES = 2**30
MAX_PARQUET_CELLS = 500_000_000
_CHUNK_BYTES = 2**24
_SEPARATORS = ",;\t|"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"SQLite format 3": "a study or another database",
    b"%PDF": "a PDF",
}


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    id: str | None = None,
    others: bool = False,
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
        encoding: The code page of a text file that is not Unicode.
        decimal: "." or ",", where the file leaves it open.
        sheet: The worksheet, where several hold the columns.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark is '.' or ',', not {quoted(decimal)}.")
    names = [columns] if isinstance(columns, str) else list(columns)
    request = Request(list(dict.fromkeys(names if id is None else [id, *names])), others)
    try:
        stored = _read_bytes(Path(path))
        content, separator = _unpacked(stored), ","
        if content.startswith(b"PAR1"):
            table = _read_parquet(content, request)
        elif content.startswith(b"PK\x03\x04"):
            table = _read_workbook(content, request, sheet)
        else:
            table, separator = _read_text(content, request, encoding)
        typed = [name for name in table if name != id and is_string_dtype(table[name].dtype)]
        plain_numbers(table, typed, decimal, usual=None if separator == ";" else ".")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    # A study made from this table can then notice that the file has changed.
    source = Source(str(Path(path).resolve()), len(stored), hashlib.sha256(stored).hexdigest())
    table.attrs[SOURCE_ATTRIBUTE] = source._asdict()
    return table


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds more than the limit of {MAX_BYTES / 2**20:,.0f} MiB, once unpacked. "
            "Keep only the columns that the study uses, or save it as Parquet."
        )


def _read_limited(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        _check_size(content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _read_bytes(path: Path) -> bytes:
    _check_size(path.stat().st_size)
    with path.open("rb") as file:
        return _read_limited(file)


def _unpacked(content: bytes) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _read_limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"The gzip file is damaged or cut short ({error}). Copy it again.") from None
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"This is {kind}. Give a CSV, TSV, Parquet or xlsx table.")
    return content


def _text_rows(content: bytes, encoding: str, separator: str, strict: bool) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace", newline="")
    space_after_quote = re.compile(rf'" +(?=[{separator}\r\n]|$)')
    lines = (space_after_quote.sub('"', line) if '" ' in line else line for line in text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"Line {line} cannot be read ({error}). Look for a stray quote.") from None


def _read_text(content: bytes, request: Request, declared: str | None) -> tuple[pd.DataFrame, str]:
    encoding = find_encoding(content, declared)
    headers = {
        separator: find_header(
            islice(_text_rows(content, encoding or GUESS, separator, strict=False), HEADER_SEARCH_ROWS),
            request,
        )
        for separator in _SEPARATORS
    }
    separator = max(headers, key=lambda separator: headers[separator][:2])
    header = headers[separator]
    if encoding is None and header.matches < len(request.names) and not "".join(header.cells).isascii():
        raise ValueError(f"The encoding is not UTF-8, and some columns were not found. {REMEDY}")
    rows = _text_rows(content, encoding or GUESS, separator, strict=True)
    table = collect(noting_short_rows(rows, header), header, request)
    if encoding is None:
        check_guess(table)
    return table, separator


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


def _cell_value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    # A format such as 00000 shows leading zeros, and the user takes them for part of the id.
    if type(value) is int and len(cell.number_format) > 1 and not cell.number_format.strip("0"):
        return str(value).zfill(len(cell.number_format))
    return value


def _sheet_rows(worksheet: Any) -> Iterator[Row]:
    worksheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    for line, cells in enumerate(worksheet.iter_rows(), start=1):
        yield line, [_cell_value(cell) for cell in cells]


def _choose_sheet(workbook: Any, request: Request, name: str | None) -> tuple[Any, Header]:
    sheets = [
        sheet for sheet in workbook.worksheets if name is None or name_key(sheet.title) == name_key(name)
    ]
    if not sheets:
        titles = listed(map(quoted, workbook.sheetnames))
        raise ValueError(f"There is no worksheet {quoted(name)}. The worksheets are {titles}.")
    found = [
        (sheet, find_header(islice(_sheet_rows(sheet), HEADER_SEARCH_ROWS), request)) for sheet in sheets
    ]
    complete = [quoted(sheet.title) for sheet, header in found if header.matches == len(request.names)]
    if len(complete) > 1:
        raise ValueError(f"The worksheets {listed(complete)} all hold the columns. Choose one with --sheet.")
    return max(found, key=lambda pair: pair[1][:2])


def _read_workbook(content: bytes, request: Request, name: str | None) -> pd.DataFrame:
    import openpyxl

    # A broken archive is a BadZipFile, a missing part a KeyError and broken XML a SyntaxError.
    damage = (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, TypeError, OSError)
    with suppress(*damage), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never values
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(part.file_size for part in archive.infolist()))
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as workbook:
            worksheet, header = _choose_sheet(workbook, request, name)
            return collect(_sheet_rows(worksheet), header, request, dtype=object)
    raise ValueError("This is a damaged workbook or another kind of zip file. Save it as .xlsx or CSV.")

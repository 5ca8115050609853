"""Reading xlsx workbooks."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import pandas as pd

from osumcs_jax.formulas.cells import name_key
from osumcs_jax.messages import listed, quoted
from osumcs_jax.tables.content import check_size
from osumcs_jax.tables.grid import HEADER_SEARCH_ROWS, Header, Request, Row, collect, find_header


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
    complete = [quoted(sheet.title) for sheet, header in found if header.matches == len(request.keys)]
    if len(complete) > 1:
        raise ValueError(f"The worksheets {listed(complete)} all hold the columns. Choose one with --sheet.")
    return max(found, key=lambda pair: pair[1][:2])


def read_workbook(content: bytes, request: Request, name: str | None) -> pd.DataFrame:
    import openpyxl

    # A broken archive is a BadZipFile, a missing part a KeyError and broken XML a SyntaxError.
    damage = (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, TypeError, OSError)
    with suppress(*damage), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never values
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(part.file_size for part in archive.infolist()))
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as workbook:
            worksheet, header = _choose_sheet(workbook, request, name)
            return collect(_sheet_rows(worksheet), header, request, dtype=object)
    raise ValueError("This is a damaged workbook or another kind of zip file. Save it as .xlsx or CSV.")

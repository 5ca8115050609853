"""Writing tables whose text stays text in a spreadsheet."""

import csv
import gzip
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from osumcs_jax.files import new_file
from osumcs_jax.formulas.cells import PLAIN_NUMBER
from osumcs_jax.messages import printable

SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")
# A formula starts a cell, and a spreadsheet that splits at another separator may start one mid-text.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def table_suffix(path: Path) -> str:
    for suffix in SUFFIXES:
        if path.name.lower().endswith(suffix):
            return suffix
    raise ValueError(f"The name {path} does not say what to write. End it in one of {', '.join(SUFFIXES)}.")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table, without its index, in the format that the file's ending names.

    The file appears whole or not at all. One that exists is an error, unless it already holds these
    very bytes or `overwrite` is set.
    """
    path = Path(path)
    suffix = table_suffix(path)
    if suffix == ".parquet":
        content = table.to_parquet(index=False)
    elif suffix == ".xlsx":
        content = _workbook(table)
    else:
        text = delimited(table, "," if suffix.startswith(".csv") else "\t")
        # Without the mark, Excel reads accents in a code page.
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
        if suffix.endswith(".gz"):
            content = gzip.compress(content, mtime=0)
    write_bytes(content, path, overwrite)


def write_bytes(content: bytes, path: Path, overwrite: bool) -> None:
    if path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content:
        return
    with new_file(path, overwrite) as scratch:
        scratch.write_bytes(content)


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    yield [str(name) for name in table.columns]
    for row in table.astype(object).itertuples(index=False):
        yield [None if pd.isna(cell) else cell for cell in row]


def _defused(cell: Any) -> Any:
    if not isinstance(cell, str) or re.fullmatch(PLAIN_NUMBER, cell):
        return cell
    return _FORMULA_START.sub(r"\1'", cell)


def delimited(table: pd.DataFrame, separator: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerows([_defused(cell) for cell in row] for row in _rows(table))
    return text.getvalue()


def _workbook(table: pd.DataFrame) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    workbook = openpyxl.Workbook()
    sheet = workbook.active
    for line, row in enumerate(_rows(table), start=1):
        for column, value in enumerate(row, start=1):
            cell = sheet.cell(line, column)
            if isinstance(value, str):
                cell.value = ILLEGAL_CHARACTERS_RE.sub(lambda match: printable(match[0]), value)
                cell.data_type = "s"  # openpyxl takes a leading = for a formula
                cell.number_format = "@"  # and Excel would strip zeros when the cell is edited
            else:
                cell.value = value
    sheet.freeze_panes = "A2"
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()

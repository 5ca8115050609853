"""Reading delimited text, whatever its separator."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from osumcs_jax.tables.encoding import GUESS, REMEDY, check_guess, find_encoding
from osumcs_jax.tables.grid import HEADER_SEARCH_ROWS, Request, Row, collect, find_header, noting_short_rows

_SEPARATORS = ",;\t|"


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


def read_text(content: bytes, request: Request, declared: str | None) -> tuple[pd.DataFrame, str]:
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

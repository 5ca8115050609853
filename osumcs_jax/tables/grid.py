"""From the rows of a text file or a worksheet to a table: the header, and the data below it."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from osumcs_jax.formulas.cells import TEXT, find_column, name_key
from osumcs_jax.messages import listed, quoted

HEADER_SEARCH_ROWS = 100
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}

Row = tuple[int, Sequence[Any]]  # a line number and its cells


class Request(NamedTuple):
    """The columns that a caller needs, and whether it wants the others too."""

    names: Sequence[str]
    others: bool

    def positions(self, header: Sequence[Any]) -> dict[str, int]:
        found = {name: find_column(header, name) for name in self.names}
        if not self.others:
            return found
        named = {position: name for name, position in found.items()}
        names = [named.get(i, str(cell).strip()) for i, cell in enumerate(header) if name_key(cell)]
        return {name: found[name] if name in found else find_column(header, name) for name in names}


class Header(NamedTuple):
    """A row that may be the header. The greater of two is the likelier."""

    matches: int
    width: int
    line: int
    cells: Sequence[Any]


def find_header(rows: Iterable[Row], request: Request) -> Header:
    """The first of the widest rows among those that hold most of the wanted names."""
    wanted = {name_key(name) for name in request.names}
    best = Header(0, 0, 0, [])
    for line, cells in rows:
        keys = [key for key in map(name_key, cells) if key]
        candidate = Header(len(wanted.intersection(keys)), len(keys), line, cells)
        if candidate[:2] > best[:2]:
            best = candidate
    return best


def _is_blank(cells: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def noting_short_rows(rows: Iterable[Row], header: Header) -> Iterator[Row]:
    """Some programs leave out trailing empty cells, but a cell lost mid-row shifts those after it."""
    short = []
    for line, cells in rows:
        if len(cells) < header.width and line > header.line and not _is_blank(cells[1:]):
            short.append(f"line {line}")
        yield line, cells
    if short:
        warnings.warn(
            f"There are fewer cells than the header has names on {listed(short)}. The last columns were "
            "taken to be empty; check that no value has slipped into the wrong one.",
            stacklevel=2,
        )


def collect(rows: Iterable[Row], header: Header, request: Request, dtype: Any = TEXT) -> pd.DataFrame:
    """The wanted columns of the rows below the header, indexed by line."""
    if not header.width:
        raise ValueError("The file is empty. Save or export it again.")
    positions = request.positions(header.cells)
    width = max(i for i, cell in enumerate(header.cells) if name_key(cell)) + 1
    columns: list[tuple[int, list[Any]]] = [(position, []) for position in positions.values()]
    lines = []
    last: Sequence[Any] = []
    for line, cells in rows:
        if line <= header.line or _is_blank(cells):
            continue
        if len(cells) < width:
            cells = [*cells, *[""] * (width - len(cells))]
        elif len(cells) > width and not _is_blank(cells[width:]):
            raise ValueError(
                f"Line {line} has more cells than the header on line {header.line} has names ({width}). "
                "Name every column, and put quotes round values that hold the separator or a decimal comma."
            )
        for position, values in columns:
            values.append(cells[position])
        lines.append(line)
        last = cells
    if not lines:
        raise ValueError(f"There are no rows below the header on line {header.line}.")
    table = pd.DataFrame(
        {name: pd.Series(values, dtype=dtype) for name, (_, values) in zip(positions, columns, strict=True)}
    ).set_axis(pd.Index(lines, name="line"))
    _refuse_totals(table, last, positions)
    return table


def _refuse_totals(table: pd.DataFrame, last: Sequence[Any], positions: dict[str, int]) -> None:
    first = next(i for i, cell in enumerate(last) if str(cell).strip())
    if name_key(last[first]).rstrip(":") not in _TOTALS:
        return
    # A word such as "average" that other rows share is a category.
    name = next((name for name, position in positions.items() if position == first), None)
    if name is not None and (table[name] == last[first]).sum() == 1:
        raise ValueError(
            f"Line {table.index[-1]} begins with {quoted(last[first])} and looks like a row of totals. "
            "Delete it: every row must be one unit of the study."
        )

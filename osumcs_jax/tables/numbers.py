"""Decimal commas and thousands separators, rewritten as plain numbers."""

import numpy as np
import pandas as pd

from osumcs_jax.formulas.cells import PLAIN_NUMBER, as_text, cite
from osumcs_jax.messages import quoted

_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    grouped = rf"[+-]?[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[decimal]} '’][0-9]{{3}})+(?:[{decimal}][0-9]*)?"
    return grouped + "|" + PLAIN_NUMBER.replace(r"\.", f"[{decimal}]")


class _Spellings:
    """The text cells of one column, and which of them are numbers under each decimal mark."""

    def __init__(self, column: pd.Series) -> None:
        # A workbook's own numbers are already numbers.
        typed = column[[isinstance(cell, str) for cell in column]] if column.dtype == object else column
        self.text = as_text(typed)
        if self.text.str.contains(r"[^\x00-\x7f]").any():
            self.text = self.text.str.normalize("NFKC").str.replace("−", "-")
        self.fits = {mark: self.text.str.fullmatch(_pattern(mark)).to_numpy(bool) for mark in _OTHER_MARK}
        self.only = {mark: self.fits[mark] & ~self.fits[other] for mark, other in _OTHER_MARK.items()}
        self.marks = {mark for mark, cells in self.only.items() if cells.any()}

    def decimal(self, file_marks: set[str], usual: str | None) -> str:
        name = quoted(self.text.name)
        if len(self.marks) == 2:
            raise ValueError(
                f"Column {name} mixes decimal points, as in {cite(self.text, self.only['.'])}, with decimal "
                f"commas, as in {cite(self.text, self.only[','])}. Use one of them throughout."
            )
        if self.marks:
            return next(iter(self.marks))
        marked = self.fits["."] & self.text.str.contains("[.,]").to_numpy(bool)
        if not marked.any():
            return "."
        # In a comma-separated file, 1.234 is a plain number and not a guess.
        if usual == "." and not self.text[marked].str.contains(",").any():
            if "," not in file_marks:
                return "."
        elif len(file_marks) == 1:
            return next(iter(file_marks))
        raise ValueError(
            f"In column {name}, the mark in {cite(self.text, marked)} could separate decimals or thousands. "
            "Say which is the decimal mark with --decimal . or --decimal ,"
        )

    def plain(self, decimal: str) -> pd.Series:
        numbers = self.text[self.fits[decimal]]
        return numbers.str.replace(f"[{_OTHER_MARK[decimal]} '’]", "", regex=True).str.replace(",", ".")


def plain_numbers(table: pd.DataFrame, names: list[str], decimal: str | None, usual: str | None) -> None:
    """Rewrite the numbers in the named columns, in place. `usual` is the mark that the format suggests."""
    columns = {name: _Spellings(table[name]) for name in names}
    columns = {
        name: column
        for name, column in columns.items()
        if 2 * np.sum(column.fits["."] | column.fits[","]) >= column.text.str.contains("[0-9]").sum() > 0
    }
    file_marks = set().union(*(column.marks for column in columns.values()))
    for name, column in columns.items():
        mark = decimal or column.decimal(file_marks, usual)
        if column.only[_OTHER_MARK[mark]].any():
            raise ValueError(
                f"Column {quoted(name)} holds {cite(column.text, column.only[_OTHER_MARK[mark]])}, "
                f"but the decimal mark was given as '{mark}'. Correct the cells or --decimal."
            )
        plain = column.plain(mark)
        table[name] = table[name].mask(table.index.isin(plain.index), plain)

"""What the cells of a user's table mean: numbers, categories, yes and no, or nothing."""

import difflib
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from osumcs_jax.messages import listed, quoted

TEXT = pd.StringDtype("pyarrow")
PLAIN_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_INFINITY = r"[+-]?inf(?:inity)?"
_PADDING = " \t\r\n\0\u00a0\u200b\u202f\u3000\ufeff"

_MISSING = ("", "na", "n/a", "n.a.", "#n/a", "#null!", "<na>", "nan", "null", ".", "?", "\\n")
# These can be real categories ("insurance: none"), so they mean missing among numbers only.
_MISSING_NUMBER = (*_MISSING, "none", "missing", "-", "--", "–", "—")
_TRUE_FALSE = {"true": "1", "false": "0"}
_YES_NO = {**_TRUE_FALSE, "yes": "1", "no": "0", "y": "1", "n": "0", "t": "1", "f": "0"}
_FEW_LEVELS = 50
_AMOUNT = r"[<>~$€£¥]? ?[+-]?[0-9][0-9., ]*[^0-9]{0,8}"  # such as $1,200 or 45 kg
_FEW_AMOUNTS = 20


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas, Polars or Arrow table, or of a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, dict):
        return pd.DataFrame(data)
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        raise ValueError(
            f"Expected a pandas, Polars or Arrow table, not a {type(data).__name__}. "
            "Read a file with osumcs_jax.tables.read_table."
        )
    return with_sorted_levels(table.to_pandas())


def with_sorted_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Arrow lists unordered levels as it meets them, which would let row order pick the reference level."""
    for name in table.select_dtypes("category"):
        if not table[name].cat.ordered:
            table[name] = table[name].cat.reorder_categories(table[name].cat.categories.sort_values())
    return table


def name_key(name: object) -> str:
    """A column's name, less its letter case and stray spaces, with underscores as spaces."""
    text = unicodedata.normalize("NFKC", str(name)).strip(_PADDING + "'")
    return " ".join(text.casefold().replace("_", " ").split())


def find_column(header: Sequence[Any], name: str) -> int:
    """The position of a column: by its exact name if there is one, else by `name_key`."""
    found = [i for i, other in enumerate(header) if str(other).strip(_PADDING) == name]
    found = found or [i for i, other in enumerate(header) if name_key(other) == name_key(name)]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {quoted(name)}. Rename or delete all but one.")
    if not found:
        names = [str(other) for other in header if name_key(other)]
        close = difflib.get_close_matches(name, names, n=1)
        hint = f" Did you mean {quoted(close[0])}?" if close else ""
        raise ValueError(
            f"There is no column {quoted(name)}.{hint} The columns are {listed(map(quoted, names), most=20)}."
        )
    return found[0]


def select(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns, under the caller's spelling of their names."""
    names = list(dict.fromkeys(names))
    return table.iloc[:, [find_column(list(table.columns), name) for name in names]].set_axis(names, axis=1)


def place(index: pd.Index, position: int | np.integer) -> str:
    """Where a user finds a row: its line in the file that it was read from, or its index label."""
    return f"{'line' if index.name == 'line' else 'row'} {index[position]}"


def cite(column: pd.Series, faulty: Any) -> str:
    rows = np.flatnonzero(faulty)
    text = ", ".join(f"{quoted(column.iloc[row])} ({place(column.index, row)})" for row in rows[:5])
    return text + (f" and {len(rows) - 5:,} more" if len(rows) > 5 else "")


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text in one Unicode form, empty where the cell is."""
    text = column.astype(TEXT).fillna("")
    if text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.normalize("NFC")
    return text.str.strip(_PADDING)


def read_numbers(column: pd.Series, yes_no: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The column as float64 with NaN for missing cells, and a mask of the cells that are not numbers."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan, copy=True), np.zeros(len(column), bool)
    text = as_text(column).str.lower()
    words = _YES_NO if yes_no else _TRUE_FALSE
    if text.isin(words).any():
        text = text.replace(words)
    number = text.str.fullmatch(f"(?:{PLAIN_NUMBER}|{_INFINITY})").to_numpy(bool)
    values = np.full(len(text), np.nan)
    values[number] = text[number].astype("float64[pyarrow]").to_numpy(np.float64)
    return values, ~number & ~text.isin(_MISSING_NUMBER).to_numpy(bool)


def clean_column(column: pd.Series, *, category: bool = False, in_model: bool = True) -> pd.Series:
    """The column as float64 or as a category.

    `category` says that the user declared it one. A column that is not `in_model` only helps to predict:
    yes and no are its numbers, and a misspelt level does no harm.
    """
    name = quoted(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        plain = levels.dtype.kind in "iuf"
        return column if plain else column.cat.rename_categories([str(level) for level in levels])
    if column.dtype.kind in "mMc":
        raise ValueError(f"Column {name} holds {column.dtype} values. Turn it into plain numbers first.")
    values, words = read_numbers(column, yes_no=not in_model)
    if not words.any():
        if np.isinf(values).any():
            raise ValueError(
                f"Column {name} holds {cite(column, np.isinf(values))}. Correct or empty such cells."
            )
        return pd.Series(values, index=column.index, name=column.name)
    text = as_text(column)
    levels = _as_category(text)
    if not category:
        remedy = " If it is a category, put it in C() in the formula." if in_model else ""
        _refuse_spoilt_numbers(text, words, remedy)
        _refuse_free_text(levels, remedy)
    if in_model:
        _check_spellings(levels, declared=category)
    return levels


def _as_category(text: pd.Series) -> pd.Series:
    column = text.mask(text.str.lower().isin(_MISSING)).astype("category")
    return column.cat.rename_categories(pd.Index(column.cat.categories.tolist()))


def _refuse_spoilt_numbers(text: pd.Series, words: np.ndarray, remedy: str) -> None:
    numbers = text.str.fullmatch(PLAIN_NUMBER).to_numpy(bool)
    if numbers.sum() >= words.sum() or text[numbers].nunique() >= text[words].nunique():
        raise ValueError(
            f"Column {quoted(text.name)} holds numbers, but also {cite(text, words)}. "
            f"Correct or empty such cells.{remedy}"
        )


def _refuse_free_text(column: pd.Series, remedy: str) -> None:
    levels = column.cat.categories
    amounts = levels[levels.str.fullmatch(_AMOUNT)]
    if len(amounts) > _FEW_AMOUNTS or len(levels) > max(_FEW_LEVELS, len(column) / 2):
        raise ValueError(
            f"Column {quoted(column.name)} is text with {len(levels):,} different values, such as "
            f"{quoted([*amounts, *levels][0])}. Turn it into plain numbers, or leave it out.{remedy}"
        )


def _check_spellings(column: pd.Series, declared: bool) -> None:
    """A stray spelling would get a coefficient of its own, which no number of labels could estimate."""
    levels = column.cat.categories
    alike = levels[levels.map(name_key).str.rstrip(".").duplicated(keep=False)]
    if len(alike) and not declared:
        firsts = column.isin(alike) & ~column.duplicated()
        raise ValueError(
            f"Column {quoted(column.name)} has categories that look alike: {cite(column, firsts)}. "
            "Spell each one way or, if they really differ, put the column in C() in the formula."
        )
    if len(alike):
        warnings.warn(
            f"Column {quoted(column.name)} has categories that look alike, and are kept apart: "
            f"{listed(map(quoted, alike))}.",
            stacklevel=2,
        )

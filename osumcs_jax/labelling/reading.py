"""What the cells of a batch mean, column by column, and which of them the study cannot accept."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osumcs_jax.estimation.validation import describe_support, outside_support
from osumcs_jax.formulas.cells import name_key, read_numbers
from osumcs_jax.formulas.ids import id_text
from osumcs_jax.formulas.pool_tables import OUTCOME_SCALES, CostlyColumn
from osumcs_jax.labelling import words
from osumcs_jax.labelling.contents import Contents
from osumcs_jax.labelling.ledger import Label, current
from osumcs_jax.labelling.pairing import Returned
from osumcs_jax.messages import listed, quoted

_KIND_SUPPORTS = {"number": "real", "count": "count", "binary": "binary"}
_WRONG_FAMILY = (
    "If the study has the wrong family, begin another with the same pool and seed: "
    "a pilot of the same size has the same rows."
)


class LabelColumn(NamedTuple):
    """The labels that one costly column accepts. A category has `levels` and no `support`."""

    name: str
    support: str | None
    levels: tuple[str, ...] = ()
    scale: str | None = None

    @property
    def yes_no(self) -> bool:
        return self.support in ("binary", "unit")

    @property
    def description(self) -> str:
        if self.support is None:
            return f"one of {listed(map(quoted, self.levels))}"
        return describe_support(self.support) + (f" after {self.scale}" if self.scale else "")

    def read(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The labels, missing where there is none, and a mask of the cells that are not acceptable."""
        if self.support is None:
            return self._read_levels(cells), np.zeros(len(cells), bool)
        values, faulty = read_numbers(cells, self.yes_no)
        given = ~np.isnan(values)
        with np.errstate(all="ignore"):
            scaled = OUTCOME_SCALES[self.scale](values[given]) if self.scale else values[given]
        faulty[given] = outside_support(scaled, self.support)
        return values, faulty

    def _read_levels(self, cells: pd.Series) -> np.ndarray:
        spellings = {name_key(level): level for level in self.levels}
        found = [
            text if text in self.levels else spellings.setdefault(name_key(text), text) if text else None
            for text in id_text(cells)
        ]
        return np.array(found, object)


class Reading(NamedTuple):
    """A label for each row of a batch, None where it is empty or has a fault; and what to say of it."""

    labels: list[Label]
    faults: dict[int, str]
    advice: list[str]
    notes: list[str]


def label_columns(contents: Contents, support: str) -> list[LabelColumn]:
    """`support` is the family's. A category's levels are the pool's, then those among the labels."""
    pool, labels = contents.pool, [label for label in current(contents.entries).values() if label]

    def describe(part: int, column: CostlyColumn) -> LabelColumn:
        if column.kind is None:
            return LabelColumn(column.name, support, scale=pool.outcome_scale)
        if column.kind != "category":
            return LabelColumn(column.name, _KIND_SUPPORTS[column.kind])
        seen = sorted({str(label[part]) for label in labels})
        return LabelColumn(column.name, None, tuple(dict.fromkeys([*column.levels, *seen])))

    return [describe(part, column) for part, column in enumerate(pool.costly_columns())]


def _checked_meanings(column: LabelColumn, meanings: dict[str, Any], cells: pd.Series) -> dict[str, Any]:
    targets = pd.Series(list(meanings.values()), dtype=object)
    # A word that serves several columns need not suit those that do not hold it.
    used = [words.translate(cells, {word: value})[1].any() for word, value in meanings.items()]
    for word, value, faulty, found in zip(meanings, targets, column.read(targets)[1], used, strict=True):
        if faulty and found:
            raise ValueError(
                f"The map turns {quoted(word)} into {quoted(value)}, but {quoted(column.name)} takes "
                f"{column.description}. Nothing was recorded."
            )
    return meanings


def _read_column(
    column: LabelColumn, cells: pd.Series, meanings: dict[str, Any], codes: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    coded = column.yes_no and not meanings and set(codes.values()) == {0, 1}
    if coded and column.read(pd.Series(list(codes)))[1].all():  # the file's own words for its 0 and 1
        meanings = dict(codes)
    translated, mapped = words.translate(cells, _checked_meanings(column, meanings, cells))
    values, faulty = column.read(translated)
    if column.support == "binary" and mapped.any():
        faulty |= words.half_mapped(cells, values, mapped)
    if column.support is None and column.levels and not mapped.any():
        # One new word may be a level that the surrogate never gave. Nothing but new words is another code.
        seen = set(values[pd.notna(values)])
        if len(seen) > 1 and seen.isdisjoint(column.levels):
            faulty = pd.notna(values)
    return values, faulty


def read_batch(columns: list[LabelColumn], returned: Returned, given: Mapping[Any, Any] | None) -> Reading:
    maps, several = words.maps_by_column([column.name for column in columns], given), len(columns) > 1
    faults: dict[int, str] = {}
    table, advice, notes = [], [], []
    for column in columns:
        cells, meanings = returned.labels[column.name], maps[column.name]
        values, faulty = _read_column(column, cells, meanings, returned.codes[column.name])
        table.append(values)
        what = quoted(column.name) + " as" if several else "the label"
        for position in np.flatnonzero(faulty).tolist():
            acceptable = column.support and not column.read(cells.iloc[[position]])[1][0]
            reason = "the map leaves it out" if acceptable else f"expected {column.description}"
            faults.setdefault(position, f"has {what} {quoted(cells.iloc[position])}; {reason}")
        numbers = faulty & pd.notna(values) & (column.support is not None)
        if faulty.any() and (column.yes_no or (faulty & ~numbers).any()):
            advice.append(words.advice(column.name, cells, faulty, meanings, scoped=several))
        if numbers.sum() > len(values) / 2:
            advice.append(_WRONG_FAMILY)
        if column.support is None and column.levels:
            notes += _new_levels(column, values)

    labels: list[Label] = []
    for position, row in enumerate(zip(*(values.tolist() for values in table), strict=True)):
        empty = [column.name for column, value in zip(columns, row, strict=True) if pd.isna(value)]
        if 0 < len(empty) < len(columns):
            faults.setdefault(
                position,
                f"has only some of its costly columns: {listed(map(quoted, empty))} is empty. "
                "Fill in all of them or none",
            )
        labels.append(None if empty or position in faults else row)
    return Reading(labels, faults, list(filter(None, advice)), notes)


def _new_levels(column: LabelColumn, values: np.ndarray) -> list[str]:
    new = sorted(set(values[pd.notna(values)]) - set(column.levels))
    note = (
        f"{quoted(column.name)} now also has the level{'s' * (len(new) > 1)} {listed(map(quoted, new))}, "
        f"beside {listed(map(quoted, column.levels))}. If that is a slip, record those rows again with "
        "--correct (correct=True)."
    )
    return [note] if new else []

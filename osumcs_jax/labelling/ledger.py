"""The labels of a study, as a list of entries that only grows."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, KeysView, Sequence, ValuesView
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osumcs_jax.formulas.cells import place, read_numbers
from osumcs_jax.formulas.ids import IdLookup, id_text
from osumcs_jax.messages import counted, listed, quoted

_FAULTS_SHOWN = 20
_WRONG_FAMILY = (
    "\nIf the study has the wrong family, begin another with the same pool and seed: "
    "a pilot of the same size has the same rows."
)


class Entry(NamedTuple):
    """A row's label from now on. None means that the row could not be labelled."""

    row: int
    value: float | None
    time: str
    note: str = ""


class Receipt(NamedTuple):
    """How many rows of a batch were of each kind."""

    new: int = 0
    corrected: int = 0
    unavailable: int = 0
    unchanged: int = 0
    blank: int = 0


class Support(NamedTuple):
    """The labels that a study accepts."""

    outside: Callable[[np.ndarray], np.ndarray]
    description: str
    yes_no: bool

    def read(self, labels: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The labels as numbers, NaN where missing, and a mask of those that are not acceptable."""
        values, faulty = read_numbers(labels, self.yes_no)
        given = ~np.isnan(values)
        faulty[given] = self.outside(values[given])
        return values, faulty


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def current(entries: Sequence[Entry]) -> dict[int, float | None]:
    return {entry.row: entry.value for entry in entries}


def _shown(value: float | None) -> str:
    return "unavailable" if value is None else repr(value).removesuffix(".0")


def _as_column(values: Any, name: str) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if hasattr(values, "to_pylist"):  # Arrow
        values = values.to_pylist()
    elif isinstance(values, Iterator | KeysView | ValuesView):
        values = list(values)
    array = np.atleast_1d(np.asarray(values, None if hasattr(values, "__array__") else object))
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != 1 or isinstance(values, set | dict):
        raise ValueError(f"{name} must be a sequence with one value per row.")
    return pd.Series(array).infer_objects()


def paired(ids: Any, labels: Any) -> tuple[pd.Series, pd.Series]:
    # Two columns of one table are in step, whatever its index.
    keyed = isinstance(labels, pd.Series) and not (
        isinstance(labels.index, pd.RangeIndex | pd.MultiIndex)
        or (isinstance(ids, pd.Series) and ids.index.equals(labels.index))
    )
    ids, labels = _as_column(ids, "ids"), _as_column(labels, "labels")
    if len(ids) != len(labels):
        raise ValueError(
            f"Got {counted(len(ids), 'id')} but {counted(len(labels), 'label')}; give one for each."
        )
    if keyed and _is_reordering(labels.index, ids):
        raise ValueError(
            "The labels are indexed by these ids, but in another order, and they are paired by position. "
            "Pass labels.loc[ids], or labels.to_numpy() if the order is right."
        )
    return ids, labels


def _is_reordering(index: pd.Index, ids: pd.Series) -> bool:
    keys, wanted = id_text(index.to_series()).tolist(), id_text(ids).tolist()
    return keys != wanted and sorted(keys) == sorted(wanted)


def review_batch(
    ids: pd.Series,
    labels: pd.Series,
    entries: Sequence[Entry],
    *,
    lookup: IdLookup,
    drawn: np.ndarray,
    support: Support,
    correct: bool,
    unavailable: bool,
    note: str,
) -> tuple[list[Entry], Receipt]:
    """The entries that a batch adds to the ledger, or an error that names every faulty row."""
    texts = id_text(ids).tolist()
    values, unacceptable = support.read(labels)
    recorded = current(entries)
    batch: dict[int, tuple[float | None, int]] = {}
    faults: dict[int, str] = {}
    for position, row in enumerate(lookup.find(texts, drawn)):
        value = None if math.isnan(values[position]) else float(values[position])
        given = value is not None or unacceptable[position]
        if not texts[position]:
            if given:
                faults[position] = "is empty, but the row has a label"
        elif isinstance(row, str):
            faults[position] = row
        elif not drawn[row]:
            if given:
                faults[position] = "was never drawn"
        elif unacceptable[position]:
            faults[position] = (
                f"has the label {quoted(labels.iloc[position])}; expected {support.description}"
            )
        elif (earlier := batch.get(row, (None, 0)))[0] is None:
            batch[row] = (value, position)
        elif value not in (None, earlier[0]):
            other = place(ids.index, earlier[1])
            faults[position] = f"is {_shown(value)} here but {_shown(earlier[0])} on {other}"

    added, counts, time = [], Counter[str](), now()
    for row, (value, position) in batch.items():
        kind = _kind(row, value, recorded, correct, unavailable)
        if kind == "corrected" and not correct:
            faults[position] = (
                f"is {_shown(value)} here but was recorded as {_shown(recorded[row])}; "
                "to replace that, use --correct (correct=True)"
            )
        counts[kind] += 1
        if kind not in ("blank", "unchanged"):
            added.append(Entry(row, value, time, note))
    if faults:
        lines = [f"  {place(ids.index, at)}: id {quoted(texts[at])} {faults[at]}" for at in sorted(faults)]
        raise ValueError(
            f"Nothing was recorded. Put right {counted(len(faults), 'row')} and record the batch again:\n"
            + listed(lines, "\n", _FAULTS_SHOWN)
            + (_WRONG_FAMILY if np.sum(unacceptable & ~np.isnan(values)) > len(values) / 2 else "")
        )
    return added, Receipt(**counts)


def _kind(row: int, value: float | None, recorded: dict, correct: bool, unavailable: bool) -> str:
    previous = recorded.get(row)
    if value is not None:
        return "new" if previous is None else "unchanged" if value == previous else "corrected"
    # An empty cell withdraws a label only when both options ask for that.
    if not unavailable or (previous is not None and not correct):
        return "blank"
    return "corrected" if previous is not None else "unchanged" if row in recorded else "unavailable"


def unsaved_entries(mine: Sequence[Entry], stored: Sequence[Entry], ids: Sequence[str]) -> list[Entry]:
    """The entries that a stored ledger lacks, where another process may have added its own.

    The two agree on a row if the values that one has given it begin the other's.
    """
    histories = defaultdict(list)
    for entry in stored:
        histories[entry.row].append(entry.value)
    seen = Counter[int]()
    unsaved, conflicts = [], {}
    for entry in mine:
        history, step = histories[entry.row], seen[entry.row]
        seen[entry.row] += 1
        if step >= len(history):
            unsaved.append(entry)
        elif history[step] != entry.value:
            conflicts[entry.row] = (
                f"id {quoted(ids[entry.row])} is {_shown(entry.value)} here but {_shown(history[step])} there"
            )
    if conflicts:
        raise ValueError(
            "Nothing was saved, because the file has since been given other labels: "
            f"{listed(conflicts.values(), '; ')}. "
            "Record the batch again in the study as it now stands, or save under another name."
        )
    return unsaved


def history_table(entries: Sequence[Entry]) -> pd.DataFrame:
    """Every entry in order, beside the value that it replaced."""
    table = pd.DataFrame(entries, columns=list(Entry._fields)).astype({"row": int, "value": float})
    previous = table.groupby("row")["value"].shift()
    event = np.select([previous.notna(), table["value"].isna()], ["corrected", "unavailable"], "recorded")
    return table.assign(previous=previous, event=event)[["row", "event", "value", "previous", "time", "note"]]

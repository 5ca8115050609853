"""The study file: one SQLite database of plain data. docs/study-files.md describes the format."""

import hashlib
import json
import os
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from osumcs_jax.files import new_file
from osumcs_jax.formulas.pool_tables import PoolTables, Source
from osumcs_jax.labelling.contents import NEVER_DRAWN, Contents, Wave
from osumcs_jax.labelling.ledger import Entry, unsaved_entries

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"OSUM")
LOCK_WAIT_SECONDS = 60

_TABLES = {
    "study": "key TEXT NOT NULL, value TEXT NOT NULL",
    "columns": "role TEXT NOT NULL, name TEXT NOT NULL, levels TEXT, data BLOB NOT NULL",
    "waves": "wave INTEGER PRIMARY KEY, rows BLOB NOT NULL, probabilities BLOB NOT NULL, "
    "included BLOB NOT NULL, time TEXT NOT NULL, sha256 TEXT NOT NULL",
    "labels": "entry INTEGER PRIMARY KEY, row INTEGER NOT NULL, value REAL, "
    "time TEXT NOT NULL, note TEXT NOT NULL",
}
_WAVE_TYPES = ("<i8", "<f8", "?")


def _sha256(parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        content = part if isinstance(part, bytes) else (part or "").encode()
        digest.update(len(content).to_bytes(8, "little"))
        digest.update(content)
    return digest.hexdigest()


def _pack_columns(pool: PoolTables) -> Iterator[tuple[str, str, str | None, bytes]]:
    for role, table in pool.tables.items():
        for name, column in table.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels = json.dumps(column.cat.categories.tolist())
                yield role, str(name), levels, column.cat.codes.to_numpy("<i4").tobytes()
            else:
                yield role, str(name), None, column.to_numpy("<f8").tobytes()


def _unpack_column(levels: str | None, data: bytes) -> Any:
    if levels is None:
        return np.frombuffer(data, "<f8")
    return pd.Categorical.from_codes(np.frombuffer(data, "<i4"), json.loads(levels))


def _pack_wave(wave: Wave) -> list[bytes]:
    return [np.asarray(array, dtype).tobytes() for array, dtype in zip(wave[:3], _WAVE_TYPES, strict=True)]


def _definition(contents: Contents) -> dict[str, str]:
    """What never changes in a study. Its checksum tells one study from another."""
    pool = {
        field.name: getattr(contents.pool, field.name)
        for field in fields(PoolTables)
        if field.name != "tables"
    }
    definition = {"pool": json.dumps(pool), "settings": json.dumps(contents.settings)}
    return definition | {"sha256": _fingerprint(definition, _pack_columns(contents.pool))}


def _fingerprint(definition: dict[str, str], columns: Any) -> str:
    return _sha256([definition["pool"], definition["settings"], *(_sha256(column) for column in columns)])


@contextmanager
def _transaction(path: Path, write: bool, shown: Path | None = None) -> Iterator[sqlite3.Connection]:
    """One transaction, which is rolled back unless the block ends well."""
    shown = shown or path
    try:
        # Readers ask for write access too, to roll back what a killed writer left; without it they only read.
        address = f"{path.resolve().as_uri()}?mode=rw"
        with closing(sqlite3.connect(address, LOCK_WAIT_SECONDS, isolation_level=None, uri=True)) as database:
            database.execute("PRAGMA trusted_schema = OFF")
            database.execute("PRAGMA synchronous = EXTRA")
            database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield database
            database.execute("COMMIT")
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise TimeoutError(f"Another program is holding {shown}. Close it and try again.") from None
        if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
            raise OSError(
                f"{shown} could not be {'written' if write else 'read'} ({error}), and is as it was. "
                "Check the free disk space and the permissions of the file and its folder, then try again."
            ) from None
        raise (_not_a_study(shown) if code == "SQLITE_NOTADB" else _damaged(shown, error)) from None


def _not_a_study(path: Path) -> ValueError:
    return ValueError(f"{path} is not a study file, and was left as it is. `osumcs init` makes one.")


def _damaged(path: Path, reason: object) -> ValueError:
    return ValueError(
        f"{path} is damaged or was changed by another program ({reason}). "
        "Go back to a copy of it, and record the sheets again."
    )


def _check_format(database: sqlite3.Connection, path: Path) -> dict[str, str]:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise _not_a_study(path)
    version = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade osumcs-jax to open it."
        )
    # Views, triggers and computed columns are code, so the schema must be exactly ours.
    schema = {sql for (sql,) in database.execute("SELECT sql FROM sqlite_master")}
    if schema != set(_schema()):
        raise _damaged(path, "its tables are not those of a study")
    return dict(database.execute("SELECT key, value FROM study"))


def _schema() -> list[str]:
    return [f"CREATE TABLE {name} ({columns})" for name, columns in _TABLES.items()]


def _read_entries(database: sqlite3.Connection) -> list[Entry]:
    return [
        Entry(*row) for row in database.execute("SELECT row, value, time, note FROM labels ORDER BY entry")
    ]


def load(path: Path) -> Contents:
    if not path.is_file():
        raise FileNotFoundError(f"There is no study file {path}. `osumcs init` makes one.")
    with _transaction(path, write=False) as database:
        definition = _check_format(database, path)
        columns = database.execute("SELECT role, name, levels, data FROM columns ORDER BY rowid").fetchall()
        waves = database.execute("SELECT * FROM waves ORDER BY wave").fetchall()
        entries = _read_entries(database)
    try:
        contents = _unpack(definition, columns, waves, entries)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise _damaged(path, error) from None
    if contents.source:
        contents.source = contents.source._replace(
            path=os.path.normpath(path.resolve().parent / contents.source.path)
        )
        _notice_change(contents.source)
    return contents


def _unpack(definition: dict[str, str], columns: list, waves: list, entries: list[Entry]) -> Contents:
    if _fingerprint(definition, columns) != definition["sha256"]:
        raise ValueError("the pool or the settings no longer match their checksum")
    roles: dict[str, dict[str, Any]] = {}
    for role, name, levels, data in columns:
        roles.setdefault(role, {})[name] = _unpack_column(levels, data)
    tables = {role: pd.DataFrame(table) for role, table in roles.items()}
    contents = Contents(
        PoolTables(tables=tables, **json.loads(definition["pool"])), json.loads(definition["settings"])
    )
    if "source" in definition:
        contents.source = Source(**json.loads(definition["source"]))
    for expected, (number, *arrays, time, checksum) in enumerate(waves, start=1):
        if number != expected or _sha256(arrays) != checksum:
            raise ValueError(f"wave {expected} is missing or no longer matches its checksum")
        rows, probabilities, included = map(np.frombuffer, arrays, _WAVE_TYPES)
        contents.waves.append(Wave(rows, probabilities, included, time))
    numbers = contents.wave_numbers()
    for entry in entries:
        if entry.row < 0 or numbers[entry.row] == NEVER_DRAWN or not isinstance(entry.value, float | None):
            raise ValueError("a label is not a number, or belongs to no drawn row")
    contents.entries = entries
    return contents


def _notice_change(source: Source) -> None:
    path = Path(source.path)
    with suppress(OSError):  # the study needs only its own copy
        if not path.is_file():
            return
        if path.stat().st_size == source.size:
            with path.open("rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() == source.sha256:
                    return
        warnings.warn(
            f"The pool file {path} has changed since the study began. The study goes on with its own copy "
            "of the pool as it was; to use the new rows or values, start a new study.",
            stacklevel=4,
        )


def create(contents: Contents, path: Path) -> None:
    with new_file(path) as scratch, _transaction(scratch, write=True, shown=path) as database:
        _define(database, contents, path)
        _append(database, contents)


def _define(database: sqlite3.Connection, contents: Contents, path: Path) -> None:
    definition = _definition(contents)
    if contents.source:
        with suppress(ValueError):  # Windows has no relative path to another drive
            relative = Path(os.path.relpath(contents.source.path, path.resolve().parent)).as_posix()
            definition["source"] = json.dumps(contents.source._replace(path=relative)._asdict())
    database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    for statement in _schema():
        database.execute(statement)
    database.executemany("INSERT INTO study VALUES (?, ?)", definition.items())
    database.executemany("INSERT INTO columns VALUES (?, ?, ?, ?)", _pack_columns(contents.pool))


def update(contents: Contents, path: Path) -> None:
    """Add the waves and labels that the file lacks. Nothing stored is ever changed or removed."""
    fingerprint = _definition(contents)["sha256"]
    with _transaction(path, write=True) as database:
        if not path.stat().st_size:  # a name that was only reserved, as by tempfile
            _define(database, contents, path)
        elif _check_format(database, path).get("sha256") != fingerprint:
            raise FileExistsError(
                f"{path} holds a study with another pool or other settings, and was left as it is. "
                "Choose another name."
            )
        _append(database, contents)


def _append(database: sqlite3.Connection, contents: Contents) -> None:
    stored = dict(database.execute("SELECT wave, sha256 FROM waves"))
    for number, wave in enumerate(contents.waves, start=1):
        arrays = _pack_wave(wave)
        checksum = _sha256(arrays)
        if number not in stored:
            database.execute(
                "INSERT INTO waves VALUES (?, ?, ?, ?, ?, ?)", (number, *arrays, wave.time, checksum)
            )
        elif stored[number] != checksum:
            raise ValueError(
                f"Nothing was saved: the file has since been given another wave {number}. "
                "Go on with the study as it now stands, or save this one under another name."
            )
    entries = unsaved_entries(contents.entries, _read_entries(database), contents.pool.ids)
    database.executemany("INSERT INTO labels (row, value, time, note) VALUES (?, ?, ?, ?)", entries)

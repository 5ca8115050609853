"""A file's bytes, unpacked and within the limit on size."""

import gzip
import io
import zlib
from pathlib import Path
from typing import IO

MAX_BYTES = 2**30
_CHUNK_BYTES = 2**24
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"SQLite format 3": "a study or another database",
    b"%PDF": "a PDF",
}


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds more than the limit of {MAX_BYTES / 2**20:,.0f} MiB, once unpacked. "
            "Keep only the columns that the study uses, or save it as Parquet."
        )


def _read_limited(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        check_size(content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def read_bytes(path: Path) -> bytes:
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        return _read_limited(file)


def unpacked(content: bytes) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _read_limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"The gzip file is damaged or cut short ({error}). Copy it again.") from None
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"This is {kind}. Give a CSV, TSV, Parquet or xlsx table.")
    return content

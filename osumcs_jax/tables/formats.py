"""Telling a file's format from its content, since names mislead."""

import io
import re
import zipfile

from osumcs_jax.tables.encoding import opening_text, unfenced
from osumcs_jax.tables.records import BETWEEN_VALUES

_READ = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Feather": rb"ARROW1\0|FEA1[\x00-\x1f]|\xff\xff\xff\xff",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]@\(#\)",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_NOT_READ = {
    "a study or another SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK[\x00-\x7f]\0",
    "an Access database": rb"\0\x01\0\0Standard (?:Jet|ACE)",
    "a dBase table": rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{3}\0",
    "an R data file (.rds or .RData)": rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n[0-9]{6}\n",
    "a SAS catalog of formats": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an SPSS file with a password": rb".{8}ENCRYPTEDSAV",
    "a Python pickle, which could run code": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB [0-9.]+ MAT-file",
    "an ORC file": rb"ORC[\x00-\x09\x0b\x0c\x0e-\x1f]",
    "an Avro file": rb"Obj\x01",
    "a PDF": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a Zstandard, 7z, RAR or tar archive": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
}
_TEXT_NOT_READ = {
    "an HTML page": r"(?i)<(?:!doctype html|html|table|meta|head)[\s>]",
    "an XML file": r"<\?xml",
    "an RTF document": r"\{\\rtf",
    "a Git LFS pointer (fetch the data with `git lfs pull`)": r"version https://git-lfs",
}
_JSON = BETWEEN_VALUES.pattern + r'(?:\{\s*["}]|\[\s*(?:\{|\[\s*["0-9]|\]\s*$))'
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1e]")


def find_format(content: bytes) -> str:
    """A key of `_READ`, "xlsx", "ods", "JSON" or "text". A format that we do not read is refused by name."""
    if content.startswith(b"PK\x03\x04"):
        return _office_format(content)
    for name, signature in (_READ | _NOT_READ).items():
        if re.match(signature, content, re.DOTALL):
            if name in _NOT_READ:
                raise _not_read(name)
            return name
    text = unfenced(opening_text(content)).lstrip()
    for name, opening in _TEXT_NOT_READ.items():
        if re.match(opening, text):
            raise _not_read(name)
    if len(_CONTROL.findall(text.partition("\n")[0].rstrip("\0"))) > 2:
        raise _not_read("a binary file of unknown format")
    return "JSON" if re.match(_JSON, text) else "text"


def _office_format(content: bytes) -> str:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "mimetype" in names and b"spreadsheet" in archive.read("mimetype"):
            return "ods"
    if any(name.endswith("workbook.xml") for name in names):
        return "xlsx"
    if any(name.endswith("workbook.bin") for name in names):
        raise _not_read("a binary .xlsb workbook")
    raise _not_read("a text document or a presentation")


def _not_read(kind: str) -> ValueError:
    return ValueError(
        f"This is {kind}. Give a table as CSV, TSV, xlsx, xls, ods, Parquet, Feather, JSON Lines, "
        "or a Stata, SPSS or SAS data file."
    )

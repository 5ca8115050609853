"""What calamine leaves out of a worksheet, found in its XML.

It reads an error such as #DIV/0!, and a formula that was never calculated, as an empty cell. It drops the
zeros that a format such as 00000 shows, and rounds long integers.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

Position = tuple[int, int]  # a row and a column, from 0
Merge = tuple[Position, Position]  # the first and last cells
UNCALCULATED = "\0formula without a value"  # no cell of a worksheet holds this

_NOTABLE = re.compile(rb"t=[\"']e[\"']|[<:]f[ />]|v>[0-9]{16}")
_REFERENCE = re.compile(r"([A-Z]+)([0-9]+)")


@dataclass
class Annotations:
    cells: dict[Position, Any] = field(default_factory=dict)
    merges: list[Merge] = field(default_factory=list)
    rows: int = 0
    columns: int = 0

    def reach(self, row: int, column: int) -> None:
        self.rows, self.columns = max(self.rows, row + 1), max(self.columns, column + 1)

    def apply(self, rows: list[list[Any]]) -> None:
        for (row, column), value in self.cells.items():
            rows.extend([] for _ in range(row + 1 - len(rows)))
            rows[row].extend([""] * (column + 1 - len(rows[row])))
            rows[row][column] = value


def zero_padding(number_format: str) -> int:
    """The digits of a format such as 00000, whose zeros the user takes for part of an id or a code."""
    return len(number_format) if re.fullmatch("00+", number_format) else 0


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _elements(xml: bytes, *tags: str) -> Iterator[tuple[str, ElementTree.Element]]:
    """Each of the named elements as it ends, without keeping the document in memory."""
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if (tag := element.tag.rpartition("}")[2]) in tags:
            yield tag, element
            element.clear()


def xlsx_annotations(archive: zipfile.ZipFile, most_cells: int) -> dict[str, Annotations]:
    parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def read(ending: str) -> bytes:
        names = [name for key, name in parts.items() if f"/{key}".endswith(f"/{ending.lower()}")]
        return archive.read(names[0]) if names else b"<absent/>"

    book = ElementTree.fromstring(read("workbook.xml"))
    targets = {
        link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(read("workbook.xml.rels"))
    }
    styles = ElementTree.fromstring(read("xl/styles.xml"))
    formats = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind(".//{*}numFmt")}
    paddings = {
        str(index): digits
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if (digits := zero_padding(formats.get(style.get("numFmtId"), "")))
    }
    stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    found = {}
    for sheet in map(_attributes, book.iterfind("{*}sheets/{*}sheet")):
        xml = read(targets.get(sheet.get("id"), "").lstrip("./"))
        if paddings or _NOTABLE.search(xml) or _most_cells(xml) > most_cells:
            found[sheet["name"]] = _scan_xlsx(xml, paddings, stale)
    return found


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1])) - 1


def _most_cells(xml: bytes) -> int:
    """A quick upper bound on the worksheet's rectangle."""
    letters = set(re.findall(rb" r=[\"']([A-Za-z]+)", xml))
    rows = set(re.findall(rb" r=[\"'][A-Za-z]*([0-9]{4,})", xml))
    columns = max((_column_number(each.decode().upper()) + 1 for each in letters), default=2**14)
    return columns * max(map(int, rows), default=999)


def _scan_xlsx(xml: bytes, paddings: dict[str, int], stale: bool) -> Annotations:
    notes, results, row = Annotations(), {}, -1
    for _, element in _elements(xml, "row"):
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column += 1
            if reference := _REFERENCE.fullmatch(cell.get("r", "").upper()):
                row, column = int(reference[2]) - 1, _column_number(reference[1])
            if not len(cell):
                continue
            notes.reach(row, column)
            children = {child.tag.rpartition("}")[2]: child.text or "" for child in cell}
            kind, value = cell.get("t", "n"), children.get("v", "")
            if "f" in children:
                results[row, column] = value
                if not value and "is" not in children and (kind != "str" or "v" not in children):
                    notes.cells[row, column] = UNCALCULATED
            if kind == "e" and value:
                notes.cells[row, column] = value
            elif kind == "n" and value.isdigit():
                if digits := paddings.get(cell.get("s", "")):
                    notes.cells[row, column] = value.zfill(digits)
                elif len(value) > 15:
                    notes.cells[row, column] = int(value)
    # XlsxWriter, and so pandas, stores 0 for every formula and asks for a calculation on opening.
    if stale and set(results.values()) <= {"0", ""}:
        notes.cells.update(dict.fromkeys(results, UNCALCULATED))
    return notes


def ods_annotations(archive: zipfile.ZipFile) -> dict[str, Annotations]:
    found, notes, row = {}, Annotations(), 0
    for tag, element in _elements(archive.read("content.xml"), "table", "table-row"):
        about = _attributes(element)
        if tag == "table":
            found[about.get("name", "")], notes, row = notes, Annotations(), 0
            continue
        height, column = int(about.get("number-rows-repeated", 1)), 0
        for cell in element:
            about = _attributes(cell)
            width = int(about.get("number-columns-repeated", 1))
            if (spanned := int(about.get("number-rows-spanned", 1))) > 1:
                notes.merges += [
                    ((row, i), (row + spanned - 1, i)) for i in range(column, column + width)[: 2**14]
                ]
            if "value-type" in about or "formula" in about:
                notes.reach(row + height - 1, column + width - 1)
                if (value := _ods_value(cell, about)) and height * width <= 2**20:
                    places = ((row + i, column + j) for i in range(height) for j in range(width))
                    notes.cells.update(dict.fromkeys(places, value))
            column += width
        row += height
    return found


def _ods_value(cell: ElementTree.Element, about: dict[str, str]) -> str | None:
    paragraph = cell.find("{*}p")
    if paragraph is None:
        return (
            UNCALCULATED if "formula" in about and not any(key.endswith("value") for key in about) else None
        )
    shown = "".join(paragraph.itertext())
    padded = re.fullmatch("0[0-9]+", shown) and about.get("value") == (shown.lstrip("0") or "0")
    return (
        shown
        if padded or "error" in (cell.attrib[key] for key in cell.attrib if "value-type" in key)
        else None
    )

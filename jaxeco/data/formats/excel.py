"""Excel workbooks: .xlsx, .xlsm and .xls."""

import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxeco.data import limits
from jaxeco.data.formats.cells import UNCOMPUTED, Sheet, choose_part
from jaxeco.errors import InputError

# The address of a cell that holds something. One that is only formatted closes its own tag.
_ADDRESS = re.compile(rb"""[<:]c\s[^<>]{0,200}?(?<=\s)r=["']([A-Za-z]{1,7})(\d{1,12})["'][^<>]{0,200}(?<!/)>""")
_FORMULA = re.compile(
    rb"""[<:]c\s([^<>]{0,400})>\s*<(?:\w+:)?f\b(?:[^<>]*/>|[^<>]*>[^<>]*</(?:\w+:)?f>)"""
    rb"""\s*(<(?:\w+:)?v\s*(?:/>|></(?:\w+:)?v>))?\s*</(?:\w+:)?c>"""
)
"""A cell with a formula, and a value that is empty or absent."""


def workbook_cells(data: bytes, name: str, sheet: str | None) -> Sheet:
    try:
        if data.startswith(b"PK"):
            _check_archive(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [item for item in book.sheets_metadata if item.typ == SheetTypeEnum.WorkSheet]
        likely = [item.name for item in sheets if item.visible == SheetVisibleEnum.Visible]
        if sheet is None and len(likely) > 1:
            starts = {title: book.get_sheet_by_name(title).to_python(nrows=50) for title in likely}
            filled = [title for title in likely if starts[title]]
            likely = [title for title in filled if _holds_data(starts[title])] or filled
        chosen = choose_part(name, sheet, [item.name for item in sheets], likely, "sheet")
        rows = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
        if data.startswith(b"PK"):
            rows = _with_uncomputed(rows, _sheet_xml(data, chosen))
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        OSError,
        UnicodeError,
        ParseError,
    ) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). It may be damaged or have a password. "
            "Save it again as .xlsx or CSV."
        ) from None
    return Sheet(rows, name if len(sheets) == 1 else f"{name}#{chosen}")


def _sheet_xml(data: bytes, title: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:

        def part(ending: str) -> bytes:
            found = [name for name in archive.namelist() if f"/{name}".lower().endswith("/" + ending.lower())]
            return archive.read(found[0]) if found else b"<none/>"

        sheets = [node for node in fromstring(part("workbook.xml")).iter() if node.get("name") == title]
        links = {value for node in sheets for key, value in node.items() if key.endswith("}id")}
        targets = [node.get("Target", "") for node in fromstring(part("workbook.xml.rels")) if node.get("Id") in links]
        return part(targets[0].lstrip("/")) if targets else b""


def _with_uncomputed(rows: list[list[Any]], xml: bytes) -> list[list[Any]]:
    """The reader of workbooks gives such cells as blank. A formula whose result is empty text says that it is text."""
    cells = []
    for attributes, value in _FORMULA.findall(xml):
        address = re.search(rb"""\br=["']([A-Za-z]+)(\d+)""", attributes)
        if address and not (value and re.search(rb"""\bt=["']str["']""", attributes)):
            cells.append((int(address[2]) - 1, _column_number(address[1]) - 1))
    if cells:
        height, width = (
            max(extent) + 1 for extent in zip(*cells, (len(rows) - 1, len(rows[0]) - 1 if rows else 0), strict=True)
        )
        rows = [[*row, *[""] * (width - len(row))] for row in [*rows, *[[]] * (height - len(rows))]]
    for row, column in cells:
        rows[row][column] = UNCOMPUTED
    return rows


def _holds_data(rows: list[list[Any]]) -> bool:
    """Notes are words; data have numbers in most rows."""
    filled = [row for row in rows if any(cell != "" for cell in row)]
    numeric = sum(any(re.fullmatch(r"[-\d., ]+", str(cell)) for cell in row) for row in filled)
    return numeric >= 2 and 2 * numeric >= len(filled)


def _check_archive(data: bytes, name: str) -> None:
    """Refuse what would unpack, or spread out as a grid, to gigabytes."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        limits.check_size(name, sum(part.file_size for part in parts), limits.FILE_BYTES, "bytes when unpacked")
        if not any(part.filename.lower().endswith("workbook.xml") for part in parts):
            raise InputError(
                f"{name} is a zip archive but not an .xlsx workbook. Unpack it or, if it is an .ods or .xlsb "
                "spreadsheet, save it as .xlsx or CSV."
            )
        for part in parts:
            height, letters, tail = 0, set(), b""
            # Reading to the end also proves the size that the archive declares.
            with archive.open(part) as stream:
                while block := stream.read(2**22):
                    addresses = _ADDRESS.findall(tail + block)
                    height = max([height, *map(int, {row for _, row in addresses})])
                    letters |= {column for column, _ in addresses}
                    tail = block[-512:]
            width = max(map(_column_number, letters), default=0)
            limits.check_size(name, height * width, limits.SHEET_CELLS, "cells from A1 to the last one that is filled")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))

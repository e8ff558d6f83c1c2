"""Finding a file, unpacking it no further than the limit, and telling its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from pathlib import Path

from jaxeco.data import limits
from jaxeco.data.formats.cells import Frame, Sheet
from jaxeco.data.formats.mark import inp_cells
from jaxeco.data.formats.presence import pao_cells
from jaxeco.data.formats.text import decode, delimited_cells
from jaxeco.data.source import Source
from jaxeco.errors import InputError, choices

_PACKED = re.compile(rb"\x1f\x8b|BZh[1-9]|\xfd7zXZ")
_R_DATA = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n(?:\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n")
_WORKBOOK = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0")
_HEADED = re.compile(r'\s*"?ch\b', re.IGNORECASE)
_MARK = re.compile(
    r"\s*(?:/\*|(?:recovery +matrix|nest +survival|known +fate) +group|[01.]{2,}(?:[ \t]+-?[\d.]+)+[ \t]*;)",
    re.IGNORECASE,
)


def read_bytes(name: str) -> tuple[bytes, Path, str | None]:
    """A file's contents, unpacked, its path, and the sheet or object that a # in its name chooses."""
    path, part = _locate(name)
    try:
        limits.check_size(path.name, path.stat().st_size, limits.FILE_BYTES, "bytes")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    return _unpack(data, path.name) if _PACKED.match(data) else data, path, part


def is_r_data(data: bytes) -> bool:
    return bool(_R_DATA.match(data))


def is_workbook(data: bytes) -> bool:
    return bool(_WORKBOOK.match(data))


def read_cells(name: str, source: Source) -> Sheet | Frame:
    """Binary formats are known by their first bytes, whatever the file is called. Their libraries load on demand."""
    data, path, part = read_bytes(name)
    if is_r_data(data):
        from jaxeco.data.formats.r_data import r_cells

        return r_cells(data, path.name, part, source.encoding)
    if is_workbook(data):
        from jaxeco.data.formats.excel import workbook_cells

        return workbook_cells(data, path.name, part)
    if part is not None:
        raise InputError(f"{path.name} holds one table, so #{part} chooses nothing. Remove it.")
    suffixes = [suffix.lower() for suffix in path.suffixes]
    text = decode(data, path.name, source.encoding, lenient=".inp" in suffixes)
    # Some .inp files are ordinary tables, with a header.
    if (".inp" in suffixes and not _HEADED.match(text)) or _MARK.match(text):
        return inp_cells(text, path.name, source)
    if ".pao" in suffixes:
        return pao_cells(text, path.name, source)
    return delimited_cells(text, path.name)


def _locate(name: str) -> tuple[Path, str | None]:
    """The file, and the sheet or object after a # in its name."""
    if "://" in name:
        raise InputError(f"{name} is an address. Only local files are read: save a copy first.")
    path = Path(name)
    try:
        if path.is_file():
            return path, None
        for at, letter in enumerate(name):
            if letter == "#" and Path(name[:at]).is_file():
                return Path(name[:at]), name[at + 1 :]
        near = sorted(other.name for other in path.parent.iterdir() if other.suffix.lower() == path.suffix.lower())
    except (OSError, ValueError):
        near = []
    if os.path.exists(name):  # noqa: PTH110  Path.exists raises on a name that is too long.
        raise InputError(f"{path} is not an ordinary file. Name the file that holds the data.")
    mend = choices(path.name, near) if near else "A path in a model file starts from that file's folder."
    raise InputError(f"There is no file {path}. {mend}")


def _unpack(data: bytes, name: str) -> bytes:
    opener = gzip.open if data.startswith(b"\x1f\x8b") else bz2.open if data.startswith(b"BZh") else lzma.open
    blocks, size = [], 0
    try:
        with opener(io.BytesIO(data), "rb") as stream:
            while block := stream.read(2**22):
                size += len(block)
                limits.check_size(name, size, limits.FILE_BYTES, "bytes when unpacked")
                blocks.append(block)
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{name} is compressed, but damaged or cut short. Save or copy it again.") from None
    return b"".join(blocks)

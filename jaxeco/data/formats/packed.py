"""Compressed files, unpacked no further than the limit."""

import bz2
import gzip
import io
import lzma
import zlib

from jaxeco.data import limits
from jaxeco.errors import InputError


def unpack(data: bytes, name: str) -> bytes:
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

"""Compressed content, unpacked a piece at a time so that a small file cannot fill the memory."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, Any

from mcjax.data.files.options import Options
from mcjax.errors import DataError
from mcjax.limits import MAX_EXPANSION, MAX_UNPACKED_BYTES, SMALL_UNPACKED_BYTES

PIECE = 2**22  # bytes
_PACKERS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_MOST_LAYERS = 2  # R compresses its files, and a download may do so again


def packer_of(start: bytes) -> Any:
    return next((packer for mark, packer in _PACKERS.items() if re.match(mark, start)), None)


def check_expansion(unpacked: float, packed: float, options: Options, unit: str = "bytes") -> None:
    """Refuse content that is large, and out of all proportion to the bytes that store it."""
    if unpacked > min(max(SMALL_UNPACKED_BYTES, MAX_EXPANSION * packed), MAX_UNPACKED_BYTES):
        raise DataError(
            f"{options.file} unpacks to {int(unpacked):,} {unit} or more. The limit for compressed "
            f"data is {MAX_UNPACKED_BYTES / 1e9:g} GB, and above {SMALL_UNPACKED_BYTES / 1e6:g} MB "
            f"it is {MAX_EXPANSION} times the packed size. If you trust the file, unpack it "
            "yourself, or save the rows and columns you need without compression."
        )


def unpack(file: Path, options: Options) -> bytes:
    """The content of a gzip, bzip2 or xz file."""
    with file.open("rb") as handle:
        source: IO[bytes] = handle
        shrinkage = 1.0  # bytes of the file for each byte of `source`
        for _ in range(_MOST_LAYERS):
            content = _unpack_layer(source, shrinkage, options)
            if packer_of(content[:16]) is None:
                return content
            source, shrinkage = io.BytesIO(content), file.stat().st_size / len(content)
    raise DataError(f"{options.file} is compressed several times over. Unpack it first.")


def _unpack_layer(source: IO[bytes], shrinkage: float, options: Options) -> bytes:
    packer, content = packer_of(source.read(16)), io.BytesIO()
    source.seek(0)
    with packer.open(source) as stream:
        while piece := stream.read(PIECE):
            content.write(piece)
            check_expansion(content.tell(), shrinkage * source.tell(), options)
    return content.getvalue()


def check_archive(archive: zipfile.ZipFile, packed: int, options: Options) -> None:
    """A workbook is a zip archive. Reading each part to its stated size proves that size."""
    check_expansion(sum(part.file_size for part in archive.infolist()), packed, options)
    for part in archive.infolist():
        with archive.open(part) as stream:
            while stream.read(PIECE):
                pass

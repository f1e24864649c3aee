"""A chunk of finished replications, and the bytes of its file."""

import hashlib
import io
import json
import re
import zipfile
from typing import Any, NamedTuple

import numpy as np

CHUNK_VERSION = 1
FILE_NAME = re.compile(r"\d{8,}-[0-9a-f]{8}\.npz")

Column = tuple[str, str, str]  # estimator, term, field


class Chunk(NamedTuple):
    replications: np.ndarray  # each as setting × reps + its number
    columns: tuple[Column, ...]
    values: np.ndarray  # (columns, replications)


class Damaged(Exception):
    """The bytes are not those of any chunk."""


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def file_name(chunk: Chunk, fingerprint: str) -> str:
    """Another study's chunk has another name, and so is never overwritten."""
    content = [fingerprint, chunk.columns, _checksum(chunk.replications)]
    return f"{chunk.replications[0]:08d}-{digest(content)[:8]}.npz"


def encode(chunk: Chunk, fingerprint: str) -> bytes:
    header = {
        "format_version": CHUNK_VERSION,
        "study": fingerprint,
        "columns": chunk.columns,
        "digest": _checksum(chunk.replications, chunk.values),
    }
    file = io.BytesIO()
    np.savez(file, header=json.dumps(header), index=chunk.replications, values=chunk.values)
    return file.getvalue()


def decode(content: bytes) -> tuple[dict[str, Any], Chunk | None]:
    """The header, and the chunk unless it has another format version."""
    try:
        if zipfile.ZipFile(io.BytesIO(content)).testzip() is not None:
            raise ValueError("a member fails its checksum")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            if header["format_version"] != CHUNK_VERSION:
                return header, None
            chunk = Chunk(archive["index"], tuple(map(tuple, header["columns"])), archive["values"])
        if not (
            header["study"] and header["digest"] == _checksum(chunk.replications, chunk.values)
        ):
            raise ValueError("the values fail their checksum")
    except MemoryError:
        raise
    except Exception as error:  # nothing above reads a file, so the content is at fault
        raise Damaged from error
    return header, chunk


def _checksum(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]

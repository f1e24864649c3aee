"""A study's folder: `study.json`, and one file in `chunks/` for each finished chunk."""

import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mcjax import __version__
from mcjax.atomic import PARTIAL, atomic_file, write_atomically
from mcjax.errors import DataError, warn

FORMAT_VERSION = 1  # of the manifest and of the chunks

Values = dict[tuple[str, str, str], np.ndarray]


class Store:
    """Opening a folder only reads it. Nothing is written before the first chunk is finished."""

    def __init__(self, folder: str | os.PathLike[str], description: dict[str, Any]) -> None:
        self.folder, self.description = Path(folder), description
        self.manifest, self.chunks = self.folder / "study.json", self.folder / "chunks"
        self._check_folder()
        self.fingerprint = _digest(self.description)

    def _check_folder(self) -> None:
        elsewhere = "Choose another folder (--out)."
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise DataError(f"{nearest} is not a folder that can be written. {elsewhere}")
        if not self.manifest.exists():
            for name in ("results.csv", "curves.csv", "chunks"):
                if (self.folder / name).exists():
                    raise DataError(
                        f"{self.folder} holds a {name} but no study.json, so it is not this "
                        f"study's. {elsewhere}"
                    )
            return
        try:
            manifest = json.loads(self.manifest.read_bytes())
            _check_version(self.manifest, manifest["format_version"])
            stored, release = dict(manifest["study"]), manifest["mcjax"]
        except DataError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataError(f"{self.manifest} is damaged or not mcjax's. {elsewhere}") from error
        for key, value in self.description.items():
            if key == "constants" and key not in stored:  # optional in format version 1
                continue
            if stored.get(key) != value:
                raise DataError(
                    f"{self.folder} holds a different study: "
                    f"{_difference(key, stored.get(key), value)}. {elsewhere}"
                )
        self.description = stored  # equal, but it may spell 1.0 as 1
        if release != __version__:
            warn(f"{self.folder} was begun by mcjax {release}; this is mcjax {__version__}.")

    def read(self) -> Iterator[tuple[np.ndarray, Values]]:
        """Every sound chunk. A damaged one is removed, so that it is computed again."""
        damaged = []
        for path in sorted(self.chunks.glob("*.npz")):
            try:
                chunk = self._read(path)
            except DataError:
                raise
            except Exception:  # a damaged archive fails in many ways; its checksums find them all
                damaged.append(path)
            else:
                yield chunk
        for path in damaged:
            warn(f"{path} is damaged or from another study, and will be computed again.")
            path.unlink(missing_ok=True)

    def _read(self, path: Path) -> tuple[np.ndarray, Values]:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            _check_version(path, header["format_version"])
            index, values = archive["index"], archive["values"]
        if header["study"] != self.fingerprint or header["digest"] != _checksum(index, values):
            raise ValueError("not a chunk of this study")
        return index, dict(zip(map(tuple, header["columns"]), values, strict=True))

    def write(self, index: np.ndarray, values: Values) -> None:
        if not self.manifest.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            manifest = {
                "format_version": FORMAT_VERSION,
                "mcjax": __version__,
                "study": self.description,
            }
            write_atomically(self.manifest, json.dumps(manifest, indent=1) + "\n")
        self.chunks.mkdir(exist_ok=True)
        stacked = np.stack(list(values.values()))
        header = {
            "format_version": FORMAT_VERSION,
            "study": self.fingerprint,
            "columns": list(values),
            "digest": _checksum(index, stacked),
        }
        name = f"{index[0]:08d}-{_digest([header['columns'], index.tolist()])[:8]}.npz"
        with atomic_file(self.chunks / name) as file:
            np.savez(file, header=json.dumps(header), index=index, values=stacked)

    def remove_partial_files(self) -> None:
        """What a killed run was writing."""
        for path in self.chunks.glob(f".*{PARTIAL}"):
            path.unlink(missing_ok=True)


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def _checksum(index: np.ndarray, values: np.ndarray) -> str:
    return hashlib.sha256(index.tobytes() + values.tobytes()).hexdigest()[:16]


def _check_version(path: Path, version: Any) -> None:
    if version != FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version!r}, but this mcjax reads version "
            f"{FORMAT_VERSION}. Upgrade mcjax, or choose another folder (--out)."
        )


def _difference(key: str, stored: Any, ours: Any) -> str:
    if key in ("code", "constants"):
        return "your design or estimator computes something else now, or JAX was upgraded"
    if isinstance(ours, dict | list):
        return f"its {key} differ"
    return f"it has {key}={stored!r}, not {ours!r}"

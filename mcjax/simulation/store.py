"""A study's folder: `study.json`, and one file in `chunks/` for each finished chunk."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from mcjax import __version__
from mcjax.atomic import PARTIAL, write_atomically
from mcjax.errors import DataError, warn
from mcjax.simulation import chunks
from mcjax.simulation.chunks import Chunk
from mcjax.simulation.ledger import OnDisk
from mcjax.simulation.lock import locked
from mcjax.simulation.source import SOURCE

FORMAT_VERSION = 2
ELSEWHERE = "Give out= another folder."
# Digests of what the user brought, and what it means when one of them differs.
_DIGESTS = {
    "code": "your design or estimator computes something else now",
    "constants": "your design or estimator computes something else now",
    "population": "the content of the data has changed, or what is taken from it",
}


@contextmanager
def open_store(folder: str | os.PathLike[str], description: dict[str, Any]) -> Iterator["Store"]:
    """The folder, for this run alone. A run that stores nothing leaves it as it was."""
    folder = Path(folder)
    with _reading(folder):
        Store(folder, description)  # another study's folder is refused before it is touched
    with locked(folder):
        yield Store(folder, description)


class Store:
    """Opening a folder only reads it. Nothing is written before the first chunk is finished."""

    def __init__(self, folder: Path, description: dict[str, Any]) -> None:
        self.folder, self.chunks = folder, folder / "chunks"
        self.manifest = {
            "format_version": FORMAT_VERSION,
            "mcjax": __version__,
            "source": f"mcjax {SOURCE}, JAX {jax.__version__}",
            "fingerprint": chunks.digest(description),
            "study": description,
        }
        self.stored = self._stored_manifest()
        self.other_source = False
        self.suspicion = ""  # a difference that only recomputing can confirm
        self._damaged: list[Path] = []
        if self.stored is not None:
            self.manifest["fingerprint"] = self.stored["fingerprint"]
            self.other_source = self.stored["source"] != self.manifest["source"]
            self._compare(self.stored["study"], description)

    def _stored_manifest(self) -> dict[str, Any] | None:
        folder, path = self.folder, self.folder / "study.json"
        nearest = next(parent for parent in (folder, *folder.parents) if parent.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise DataError(f"{nearest} is not a folder that can be written. {ELSEWHERE}")
        found = [n for n in ("results.csv", "curves.csv", "chunks") if (folder / n).exists()]
        if not path.exists():
            if found:
                raise DataError(
                    f"{folder} holds a {found[0]} but no study.json, so it is not this study's. "
                    f"{ELSEWHERE}"
                )
            return None
        with _reading(path):
            content = path.read_bytes()
        try:
            return _migrated(path, json.loads(content))
        except DataError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(f"{path} is damaged or not mcjax's. {ELSEWHERE}") from error

    def _compare(self, stored: dict[str, Any], ours: dict[str, Any]) -> None:
        for key, value in ours.items():
            if stored.get(key) == value or (key == "constants" and key not in stored):
                continue
            if key in _DIGESTS and self.other_source:  # a digest also changes with mcjax and JAX
                self.suspicion = _DIGESTS[key]
            else:
                raise self.different(_difference(key, stored.get(key), value))

    def different(self, how: str) -> DataError:
        return DataError(f"{self.folder} holds a different study: {how}. {ELSEWHERE}")

    def read(self) -> Iterator[tuple[Chunk, OnDisk | None]]:
        """Every sound chunk of this study."""
        with _reading(self.chunks):
            names = sorted(os.listdir(self.chunks)) if self.chunks.exists() else []
        for path in (self.chunks / name for name in names if name.endswith(".npz")):
            with _reading(path):
                content = path.read_bytes()
            try:
                header, chunk = chunks.decode(content)
            except chunks.Damaged:
                if chunks.FILE_NAME.fullmatch(path.name):
                    self._damaged.append(path)
                else:
                    warn(f"{path} is no chunk of a study. It is left alone.")
                continue
            if chunk is None:
                raise _unreadable_version(path, header["format_version"])
            if header["study"] == self.manifest["fingerprint"]:
                yield chunk, _on_disk(path, content, chunk)
            else:
                warn(f"{path} is from another study. It is left alone, and not used.")

    def tidy(self) -> None:
        """Remove the chunks whose content is bad, and what a killed run was writing."""
        for path in self._damaged:
            warn(f"{path} is damaged, and will be computed again.")
        for path in (*self._damaged, *self.chunks.glob(f".*.npz.*{PARTIAL}")):
            with suppress(OSError):
                path.unlink()

    def write(self, chunk: Chunk) -> OnDisk | None:
        if self.stored != self.manifest:
            text = json.dumps(self.manifest, indent=1) + "\n"
            write_atomically(self.folder / "study.json", text)
            self.stored = self.manifest
        with suppress(OSError):  # the write below names the cause
            self.chunks.mkdir(exist_ok=True)
        fingerprint = str(self.manifest["fingerprint"])
        path = self.chunks / chunks.file_name(chunk, fingerprint)
        write_atomically(path, content := chunks.encode(chunk, fingerprint))
        return _on_disk(path, content, chunk)


def _migrated(path: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """A manifest of any version, with the keys of the newest."""
    if manifest["format_version"] == 1:
        manifest |= {"source": None, "fingerprint": chunks.digest(manifest["study"])}
    elif manifest["format_version"] != FORMAT_VERSION:
        raise _unreadable_version(path, manifest["format_version"])
    kept = {key: manifest[key] for key in ("format_version", "mcjax", "source", "fingerprint")}
    return kept | {"study": dict(manifest["study"])}


def _on_disk(path: Path, content: bytes, chunk: Chunk) -> OnDisk | None:
    offset = content.find(chunk.values.astype(float, copy=False).tobytes())
    return None if offset < 0 else OnDisk(path.absolute(), offset, chunk.values.shape)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror or error}. Nothing was changed; make it "
            "readable and run again."
        ) from error


def _unreadable_version(path: Path, version: Any) -> DataError:
    return DataError(
        f"{path} has format version {version!r}, which this mcjax cannot read. Upgrade mcjax, or "
        "give out= another folder."
    )


def _difference(key: str, stored: Any, ours: Any) -> str:
    if key in _DIGESTS:
        return _DIGESTS[key]
    if isinstance(ours, dict | list):
        return f"its {key} differ"
    return f"it has {key} {stored!r}, not {ours!r}"

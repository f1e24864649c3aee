"""A study's finished replications, read back in blocks so that memory stays bounded."""

import os
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcjax.errors import DataError
from mcjax.simulation.chunks import Chunk, Column

BLOCK = 1 << 18  # replications of one setting that are read at once
HELD_BYTES = 128 * 10**6  # chunks beyond this stay on disk

Fields = dict[str, np.ndarray]
Layout = dict[str, dict[str, dict[str, int]]]  # a chunk's rows, by estimator, term and field


class OnDisk(NamedTuple):
    """Where a chunk's values lie, as float64 in row order."""

    path: Path
    offset: int
    shape: tuple[int, ...]

    def read(self, rows: list[int], start: int, length: int) -> np.ndarray:
        values = np.empty((len(rows), length))
        try:
            with self.path.open("rb") as file:
                for row, target in zip(rows, values, strict=True):
                    file.seek(self.offset + 8 * (row * self.shape[1] + start))
                    if file.readinto(target.data) != target.nbytes:
                        raise OSError(0, "it was cut short")
        except OSError as error:
            raise DataError(
                f"Cannot read {self.path}: {error.strerror}. A study this large is summarised "
                "from its files, so keep them in place, or run it again."
            ) from error
        return values


class _Stretch(NamedTuple):
    """Consecutive replications of one block, within one chunk."""

    first: int  # in the block
    start: int  # in the chunk
    length: int
    layout: Layout
    chunk: int


class Ledger:
    def __init__(self, reps: int) -> None:
        self.reps = reps
        self._chunks: list[np.ndarray | OnDisk] = []
        self._stretches: dict[tuple[int, int], list[_Stretch]] = defaultdict(list)
        self._layouts: dict[tuple[Column, ...], Layout] = {}
        self._held = 0
        self._scratch: Path | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds every value, since it may outlive the files."""
        chunks = [
            c.read([*range(c.shape[0])], 0, c.shape[1]) if isinstance(c, OnDisk) else c
            for c in self._chunks
        ]
        return self.__dict__ | {"_chunks": chunks, "_scratch": None}

    def add(self, chunk: Chunk, on_disk: OnDisk | None = None) -> None:
        self._held += chunk.values.nbytes
        fits = self._held <= HELD_BYTES
        self._chunks.append(chunk.values if fits else on_disk or self._spill(chunk.values))
        if chunk.columns not in self._layouts:
            layout = self._layouts[chunk.columns] = {}
            for row, (label, term, field) in enumerate(chunk.columns):
                layout.setdefault(label, {}).setdefault(term, {})[field] = row
        layout, index = self._layouts[chunk.columns], chunk.replications
        breaks = (np.diff(index) != 1) | (index[1:] % self.reps % BLOCK == 0)
        for start, stop in pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(index)]):
            position, number = divmod(int(index[start]), self.reps)
            block, first = divmod(number, BLOCK)
            stretch = _Stretch(first, start, stop - start, layout, len(self._chunks) - 1)
            self._stretches[position, block].append(stretch)

    def _spill(self, values: np.ndarray) -> OnDisk:
        try:
            if self._scratch is None:
                descriptor, name = tempfile.mkstemp(prefix="mcjax-study-")
                os.close(descriptor)
                self._scratch = Path(name)
                weakref.finalize(self, self._scratch.unlink, missing_ok=True)
            with self._scratch.open("ab") as file:
                offset = file.tell()
                file.write(values.tobytes())
        except OSError as error:
            raise DataError(
                f"Cannot keep the replications in a temporary file: {error.strerror}. Give out= a "
                "folder that has room."
            ) from error
        return OnDisk(self._scratch, offset, values.shape)

    def _blocks(self, position: int) -> Iterator[tuple[int, list[_Stretch]]]:
        for block, first in enumerate(range(0, self.reps, BLOCK)):
            yield min(BLOCK, self.reps - first), self._stretches.get((position, block), [])

    def finished(self, position: int, label: str) -> Iterator[np.ndarray]:
        """For each block of a setting, which replications the estimator has."""
        for length, stretches in self._blocks(position):
            done = np.zeros(length, bool)
            for stretch in stretches:
                if label in stretch.layout:
                    done[stretch.first : stretch.first + stretch.length] = True
            yield done

    def terms(self, position: int, label: str) -> dict[str, list[str]]:
        """The fields of each term. A design may give a term a true value in some settings only."""
        layouts = (s.layout for _, stretches in self._blocks(position) for s in stretches)
        found = next((layout[label] for layout in layouts if label in layout), {})
        return {term: list(fields) for term, fields in found.items()}

    def read(self, position: int, label: str, term: str) -> Iterator[Fields]:
        """Each block of a setting. What is not finished is NaN."""
        names = self.terms(position, label)[term]
        for length, stretches in self._blocks(position):
            fields = {name: np.full(length, np.nan) for name in names}
            for first, start, count, layout, number in stretches:
                if rows := layout.get(label, {}).get(term):
                    chunk, wanted = self._chunks[number], [rows[name] for name in names]
                    if isinstance(chunk, OnDisk):
                        values = chunk.read(wanted, start, count)
                    else:
                        values = chunk[wanted, start : start + count]
                    for name, row in zip(names, values, strict=True):
                        fields[name][first : first + count] = row
            yield fields

"""Before other code adds to a folder, it must reproduce replications that the folder holds."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mcjax import __version__
from mcjax.errors import warn
from mcjax.simulation.chunks import Chunk
from mcjax.simulation.kernel import Program
from mcjax.simulation.ledger import BLOCK, Ledger
from mcjax.simulation.statistics import succeeded
from mcjax.simulation.store import Store
from mcjax.simulation.study import Study
from mcjax.simulation.tasks import Plan, Task, cut

_FEW, _MANY = 16, 256  # replications to compute again, for each program


def recheck(
    study: Study,
    store: Store,
    done: Ledger,
    plan: Plan,
    compute: Callable[[Iterable[Task]], Iterator[Chunk]],
) -> None:
    """Refuse the folder, warn or pass, by how well its numbers come back."""
    assert store.stored is not None
    agreements: dict[str, list[bool]] = defaultdict(list)
    for chunk in compute(_probes(study, done, plan, thorough=bool(store.suspicion))):
        for label, same in _agreements(chunk, done):
            agreements[label].append(same)
    source, release = store.stored["source"], store.stored["mcjax"]
    origin = f"other code ({source or f'mcjax {release}'}; this is {store.manifest['source']})"
    doubts = ""
    for label, agrees in agreements.items():
        if differing := agrees.count(False):
            count = f"{differing} of {len(agrees)} replications of {label!r} came out differently"
            if store.suspicion:
                raise store.different(f"{store.suspicion} ({count})")
            # Rounding can send a search elsewhere in a few samples, but not in most.
            if differing > len(agrees) / 2:
                raise store.different(f"it was begun by {origin}, and {count}")
            doubts += f" When computed again, {count}."
    # Version 1 names no source, so there only the numbers can show a difference.
    if doubts or source or release != __version__:
        agreed = " Those that were computed again agree." if agreements else ""
        warn(f"{store.folder} holds replications from {origin}.{doubts or agreed}")


def _probes(study: Study, done: Ledger, plan: Plan, thorough: bool) -> list[Task]:
    """For every stored program if `thorough`; else just enough for the estimators still to run."""
    stored: dict[Program, list[np.ndarray]] = defaultdict(list)
    count = _MANY if thorough else _FEW
    for position, setting in enumerate(study.cells):
        masks = {label: next(done.finished(position, label)) for label in study.estimators}
        masks = {label: mask for label, mask in masks.items() if mask.any()}
        if masks and len(numbers := np.flatnonzero(np.all(list(masks.values()), axis=0))):
            stored[Program.of(setting, tuple(masks))].append(
                position * study.reps + numbers[:count]
            )
    tasks: list[Task] = []
    unchecked = {label for program in plan.capacities for label in program.labels}
    # Programs that the plan compiles anyway come first.
    for program in sorted(stored, key=lambda program: program not in plan.capacities):
        if thorough or unchecked & {*program.labels}:
            unchecked -= {*program.labels}
            index = np.concatenate(stored[program])
            chosen = np.unique(index[np.linspace(0, len(index) - 1, count).astype(int)]).tolist()
            capacity = plan.capacities.get(program, len(chosen))
            tasks += cut(program, capacity, [range(i, i + 1) for i in chosen])
    return tasks


def _agreements(chunk: Chunk, done: Ledger) -> Iterator[tuple[str, bool]]:
    for replication, values in zip(chunk.replications.tolist(), chunk.values.T, strict=True):
        position, number = divmod(replication, done.reps)
        assert number < BLOCK
        found: dict[str, dict[str, dict[str, np.ndarray]]] = defaultdict(lambda: defaultdict(dict))
        for (label, term, field), value in zip(chunk.columns, values, strict=True):
            found[label][term][field] = value
        for label, terms in found.items():
            stored = {
                term: {
                    field: x[number] for field, x in next(done.read(position, label, term)).items()
                }
                for term in done.terms(position, label)
            }
            yield (
                label,
                stored.keys() == terms.keys()
                and all(_agree(stored[term], terms[term]) for term in terms),
            )


def _agree(stored: dict[str, np.ndarray], found: dict[str, np.ndarray]) -> bool:
    if stored.keys() != found.keys():
        return False
    if not succeeded(stored) and not succeeded(found):  # a failure's numbers mean nothing
        return True
    return all(np.isclose(stored[k], found[k], 1e-6, 1e-12, equal_nan=True) for k in stored)

"""One simulated sample, as the built-in estimators see it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import PyTree
from mcjax.engine.observations import Rows
from mcjax.errors import DataError
from mcjax.limits import MAX_AUXILIARY_VALUES, check_choice, check_count
from mcjax.simulation.outcome import Outcome
from mcjax.summaries.cells import CellMoments, Row, cell_moments

T = TypeVar("T")


class SharedSample:
    """Keeps what several estimators need, so that it is traced and computed once."""

    def __init__(self, raw: PyTree, n_z: int) -> None:
        self.raw, self.n_z = raw, n_z
        self._kept: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def row(self, n_v: int = 1, unknown: bool = False) -> Row:
        """With V if `n_v` exceeds 1. `unknown` admits t = −1; any other stray code makes y NaN."""

        def cast() -> Row:
            y, t, z, v = self.raw
            if n_v > 1 and v is None:
                raise DataError("This method needs V, so the design must return Row(y, t, z, v).")
            valid = (
                _is_treatment(t, unknown) & _is_code(z, self.n_z) & (n_v == 1 or _is_code(v, n_v))
            )
            y = y.astype(float) + jnp.where(valid, 0, jnp.nan)
            return Row(
                y, t.astype(float), z.astype(np.int32), v.astype(np.int32) if n_v > 1 else None
            )

        return self.once(("row", n_v, unknown), cast)

    def units(self) -> tuple[Any, Any]:
        """The mean and the standard deviation of y."""
        return self.once("units", lambda: (self.row().y.mean(), self.row().y.std()))

    def cells(self, degree: int, n_v: int = 1) -> CellMoments:
        """Of the standardised y."""

        def reduce() -> CellMoments:
            row, (center, scale) = self.row(n_v), self.units()
            return cell_moments(
                Rows(row._replace(y=(row.y - center) / scale)), self.n_z, n_v, degree
            )

        return self.once(("cells", degree, n_v), reduce)

    def in_units(self, beta: Outcome) -> Outcome:
        """An effect on the standardised y, in the units of the drawn one."""
        scaled = ("estimate", "std_error", "lower", "upper")
        given = {name: x for name in scaled if (x := getattr(beta, name)) is not None}
        return beta._replace(**{name: x * self.units()[1] for name, x in given.items()})

    def need_three_values(self) -> None:
        if self.n_z < 3:
            raise DataError("This method needs an instrument with three or more values, as in hs.")

    def need_binary_instrument(self) -> None:
        if self.n_z != 2:
            raise DataError(f"This method needs a binary instrument, not one of {self.n_z} values.")

    def auxiliary_values(self, rates: str, count: int) -> int:
        """`count`, if Yanagi's model applies with that many values of V."""
        self.need_binary_instrument()
        check_choice("rates", rates, ("equal", "varying"))
        least = 2 if rates == "equal" else 3
        return check_count("auxiliary_values", count, least, MAX_AUXILIARY_VALUES)


def check_sample(raw: PyTree, n_z: int, unknown: bool) -> None:
    """That one draw of a user's design suits the built-in estimators."""
    shapes = {np.shape(x) for x in raw if x is not None} if isinstance(raw, Row) else ()
    if [len(shape) for shape in shapes] != [1]:
        raise DataError(
            "Built-in estimators need the design's sample to be a mcjax.simulation.Row(y, t, z) "
            "of vectors of one length."
        )
    if not _is_treatment(raw.t, unknown):
        raise DataError("The design's t must hold only 0 and 1 (for mr_late, also -1: unknown).")
    if not _is_code(raw.z, n_z):
        raise DataError(
            f"The design's z must hold the codes 0 to {n_z - 1}, but runs from {raw.z.min()} to "
            f"{raw.z.max()}. Set instrument_values to its number of values."
        )


def _is_treatment(t: Any, unknown: bool) -> Any:
    return _is_code(t + 1, 3) if unknown else _is_code(t, 2)


def _is_code(values: Any, count: int) -> Any:
    return ((values >= 0) & (values < count) & (values == values.astype(np.int32))).all()

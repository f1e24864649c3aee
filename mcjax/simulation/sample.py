"""One simulated sample, as the built-in estimators see it."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.observations import Rows
from mcjax.errors import DataError
from mcjax.limits import MAX_AUXILIARY_VALUES, check_choice, check_count
from mcjax.simulation.draw import Draw
from mcjax.simulation.outcome import Outcome
from mcjax.summaries.cells import Row
from mcjax.summaries.standardised import Standardised

T = TypeVar("T")
_SAMPLING = ("weights", "cluster", "n_clusters", "controls")


class SharedSample:
    """Keeps what several estimators need, so that it is traced and computed once."""

    def __init__(self, raw: PyTree, n_z: int | None, true_values: Mapping[str, Array]) -> None:
        self.raw, self.instrument_values, self._true_values = raw, n_z, true_values
        self._kept: dict[Hashable, Any] = {}

    @property
    def draw(self) -> Draw:
        return self.raw if isinstance(self.raw, Draw) else Draw(*self.raw)

    @property
    def n_z(self) -> int:
        if self.instrument_values is None:
            raise DataError(
                "This method needs one instrument with few values. With another, use effect, "
                "naive, anderson_rubin or corrected; with none, corrected or ols."
            )
        return self.instrument_values

    def true(self, name: str) -> Array:
        if name not in self._true_values:
            raise DataError(f"This method needs a design that gives the true {name}.")
        return self._true_values[name]

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def sampling(self) -> dict[str, Any]:
        """Those of weights, clusters and controls that the sample has."""
        return {name: x for name in _SAMPLING if (x := getattr(self.draw, name)) is not None}

    def apply(self, function: Callable[..., T], **options: Any) -> T:
        """A function of `mcjax.pure` on this sample. `options` may replace any of its arrays."""
        draw, parameters = self.draw, inspect.signature(function).parameters
        arguments = self.sampling()
        if lacking := [name for name in arguments if name not in parameters]:
            raise DataError(f"This method takes no {lacking[0]}. Leave that out of the design.")
        arguments |= {"y": draw.y.astype(float), "t": draw.t, "z": draw.z} | options
        if "n_z" in parameters and "n_z" not in options:
            arguments["n_z"] = self.n_z
        # Arrays are told apart by identity, and the kept `arguments` keep theirs taken.
        key = (
            function,
            *((k, id(x) if hasattr(x, "shape") else repr(x)) for k, x in options.items()),
        )
        return self.once(key, lambda: (function(**arguments), arguments))[0]

    def instruments(self) -> dict[str, Any]:
        """The options of `apply` for a function that also takes instruments as numbers."""
        if self.draw.z is None:
            raise DataError("This method needs an instrument, as in 'y ~ x + [t ~ z]'.")
        return {"n_z": self.instrument_values}

    def row(self, n_v: int = 1) -> Row:
        """For a method that takes rows alone. It has V if `n_v` exceeds 1."""
        if given := list(self.sampling()):
            raise DataError(f"This method takes no {given[0]}. Leave that out of the design.")
        return self._cast(n_v)

    def _cast(self, n_v: int) -> Row:
        """A stray code makes y NaN."""

        def cast() -> Row:
            draw, n_z = self.draw, self.n_z
            y, t, z, v = draw.y, draw.t, draw.z, self.auxiliary() if n_v > 1 else None
            valid = _is_code(t, 2) & _is_code(z, n_z) & (v is None or _is_code(v, n_v))
            y = y.astype(float) + jnp.where(valid, 0, jnp.nan)
            codes = (None if x is None else x.astype(np.int32) for x in (z, v))
            return Row._make([y, t.astype(float), *codes])

        return self.once(("row", n_v), cast)

    def auxiliary(self) -> Array:
        if self.draw.v is None:
            raise DataError(
                "This method needs V. Give resample auxiliary=, or have your design return "
                "Row(y, t, z, v)."
            )
        return self.draw.v

    def standardised(self, n_v: int = 1) -> Standardised:
        def reduce() -> Standardised:
            draw = self.draw
            rows = Rows(self._cast(n_v), draw.weights, draw.cluster, draw.n_clusters)
            return Standardised(rows, draw.controls, self.n_z, n_v)

        return self.once(("standardised", n_v), reduce)

    def in_units(self, beta: Outcome) -> Outcome:
        """An effect on the standardised y, in the units of the drawn one."""
        scaled, scale = ("estimate", "std_error", "lower", "upper"), self.standardised().scale
        given = {name: x for name in scaled if (x := getattr(beta, name)) is not None}
        return beta._replace(**{name: x * scale for name, x in given.items()})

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
    vectors = [raw.y, raw.t, raw.z, raw.v] if isinstance(raw, Row | Draw) else []
    if [len(shape) for shape in {np.shape(x) for x in vectors if x is not None}] != [1]:
        raise DataError(
            "Built-in estimators need the design's sample to be a mcjax.simulation.Row(y, t, z), "
            "or a Draw, of vectors of one length."
        )
    if not (_is_code(raw.t + 1, 3) if unknown else _is_code(raw.t, 2)):
        raise DataError("The design's t must hold only 0 and 1 (for mr_late, also -1: unknown).")
    if raw.z is not None and not _is_code(raw.z, n_z):
        raise DataError(
            f"The design's z must hold the codes 0 to {n_z - 1}, but runs from {raw.z.min()} to "
            f"{raw.z.max()}. Set instrument_values to its number of values."
        )


def _is_code(values: Any, count: int) -> Any:
    return ((values >= 0) & (values < count) & (values == values.astype(np.int32))).all()

"""`corrected` in a study, on the source of validation that the design makes."""

from typing import Any

import jax.numpy as jnp

from mcjax import pure
from mcjax.errors import DataError
from mcjax.simulation.outcome import Outcome, Outcomes
from mcjax.simulation.sample import SharedSample

# For each source, the parameter of a design that makes it.
_MADE_BY = {"truth": "checked", "counts": "validation_rows", "second_report": "second_alpha0"}


def corrected(
    sample: SharedSample,
    level: float,
    truth: bool | None = None,
    sampling: bool | None = None,
    counts: Any = None,
    second_report: bool | None = None,
) -> Outcomes:
    """True takes an option's value from the sample, which by default gives all that it has.

    `counts` may also be a table, which is then the same in all replications.
    """
    draw = sample.draw
    asked = {"truth": truth, "counts": counts, "second_report": second_report}
    if all(value is None or value is False for value in asked.values()):
        asked = {k: x is None and getattr(draw, k) is not None for k, x in asked.items()}
        if sum(asked.values()) != 1:
            choices = ", ".join(f"{source} (by {key})" for source, key in _MADE_BY.items())
            raise DataError(
                f"corrected needs one source of validation. A design makes {choices}. Set one of "
                "these in the grid; among several, choose with an option such as truth=True."
            )
    asked["sampling"] = bool(asked["truth"]) and draw.sampling is not None
    asked |= {} if sampling is None else {"sampling": sampling}
    sources = {name: _value(sample, name, value) for name, value in asked.items()}
    found = sample.apply(pure.corrected, **sources, level=level, n_z=sample.instrument_values)
    errors = jnp.sqrt(jnp.diagonal(found.covariance).clip(0))
    return {
        "beta": Outcome(found.estimate, found.std_error, pieces=found.pieces),
        "alpha0": Outcome(found.alpha0, errors[1]),
        "alpha1": Outcome(found.alpha1, errors[2]),
    }


def _value(sample: SharedSample, name: str, asked: Any) -> Any:
    if asked is None or asked is False:
        return None
    if asked is not True:
        if name == "counts":
            return asked
        raise DataError(f"{name}={asked!r} must be true or false: the design makes the column.")
    if (value := getattr(sample.draw, name)) is None:
        key = _MADE_BY.get(name, "checked_treated")
        raise DataError(f"The design makes no {name}. Set {key} in the grid.")
    return value

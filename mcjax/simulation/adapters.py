"""A function of `mcjax.pure` as an estimator of a study, with the function's own options."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from mcjax import pure
from mcjax.errors import DataError
from mcjax.simulation.outcome import Outcome, Outcomes, outcomes
from mcjax.simulation.sample import SharedSample

# What the sample supplies, and so is no option.
_DATA = {"y", "t", "z", "v", "weights", "cluster", "strata", "controls"}
_COUNTS = {"n_z", "n_v", "n_clusters", "n_strata"}
RENAMED = {"method": "interval"}  # in a study, `method` names the estimator


@dataclass(frozen=True)
class Adapter:
    name: str  # in `mcjax.pure`
    report: Callable[[Any], Outcomes]  # of the function's result
    arguments: Callable[[SharedSample], dict[str, Any]] | None = None  # that differ from the usual

    @property
    def __signature__(self) -> inspect.Signature:
        parameters = inspect.signature(getattr(pure, self.name)).parameters
        options = [
            parameter.replace(name=RENAMED.get(name, name))
            for name, parameter in parameters.items()
            if name not in _DATA | _COUNTS
        ]
        sample = inspect.Parameter("sample", inspect.Parameter.POSITIONAL_ONLY)
        return inspect.Signature([sample, *options])

    def __call__(self, sample: SharedSample, /, **options: Any) -> Outcomes:
        arguments = self.arguments(sample) if self.arguments else {}
        own = {ours: theirs for theirs, ours in RENAMED.items()}
        arguments |= {own.get(name, name): value for name, value in options.items()}
        try:
            return self.report(sample.apply(getattr(pure, self.name), **arguments))
        except DataError as error:
            message = str(error)
            for theirs, ours in RENAMED.items():
                message = message.replace(f"{theirs}=", f"{ours}=")
            raise DataError(message) from error


def effect_set(found: Any) -> Outcomes:
    """A set that can be a union is scored by its pieces."""
    if hasattr(found, "pieces"):
        return {"beta": Outcome(pieces=found.pieces)}
    return {"beta": Outcome(lower=found.lower, upper=found.upper)}


def sharp_bounds(found: Any) -> Outcomes:
    pairs = {"beta": found.sharp, "alpha0": found.alpha0, "alpha1": found.alpha1}
    return {term: Outcome(lower=pair[0], upper=pair[1]) for term, pair in pairs.items()}


def effect_and_rates(fit: Any) -> Outcomes:
    kept = ("beta", "alpha", "first_stage")
    return {term: outcome for term, outcome in outcomes(fit).items() if term.startswith(kept)}


def rate_difference(fit: Any) -> Outcomes:
    return {"rate_difference": Outcome(fit.params, fit.std_errors, status=fit.status)}


def wald(fit: Any) -> Outcomes:
    return {"beta": Outcome(fit.params.iv, fit.std_errors.iv)}


def anderson_rubin(fit: Any) -> Outcomes:
    lower, upper, gap_lower, gap_upper = fit.anderson_rubin
    split = gap_lower <= gap_upper
    first = [lower, jnp.where(split, gap_lower, upper)]
    second = [jnp.where(split, gap_upper, jnp.inf), jnp.where(split, upper, -jnp.inf)]
    return {"beta": Outcome(pieces=jnp.array([first, second]))}


def three_values(sample: SharedSample) -> dict[str, Any]:
    sample.need_three_values()
    return {}


def binary_instrument(sample: SharedSample) -> dict[str, Any]:
    sample.need_binary_instrument()
    return {}


def unknown_as_untreated(sample: SharedSample) -> dict[str, Any]:
    """To Ura's bounds, a lost report (t = −1) is one more that may be wrong."""
    t = sample.draw.t
    return {"t": jnp.where(t == -1, 0, t)}

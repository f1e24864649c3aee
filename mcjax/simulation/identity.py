"""What makes two studies the same, so that a folder never mixes their replications."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from mcjax.errors import DataError
from mcjax.runtime.traced import constant_bytes, inner_constants
from mcjax.simulation import kernel
from mcjax.simulation.estimators import TAKE_UNKNOWN_TREATMENT
from mcjax.simulation.resampling import Population
from mcjax.simulation.sample import SharedSample, check_sample
from mcjax.simulation.study import Study, function_name


def describe(study: Study) -> dict[str, Any]:
    """The study as JSON data. A function of the user's own also counts by what it computes."""
    estimators = {
        label: {"method": function_name(e.function), "level": e.level}
        # The options of a user's function are part of its trace.
        | ({name: _storable(x) for name, x in e.options.items()} if e.built_in else {})
        for label, e in study.estimators.items()
    }
    description = {
        "design": function_name(study.design),
        **_population(study.design),
        "estimators": estimators,
        "reps": study.reps,
        "seed": study.seed,
        "instrument_values": study.instrument_values,
        **_trace_user_code(study),
        "cells": study.cells,
    }
    return json.loads(json.dumps(description, default=lambda value: np.asarray(value).tolist()))


def _storable(option: Any) -> Any:
    """JSON has no keys that are pairs, as those of `ratio_bounds` are."""
    return sorted(option.items(), key=repr) if isinstance(option, Mapping) else option


def _population(design: Callable[..., Any]) -> dict[str, str]:
    if not isinstance(design, Population):
        return {}
    return {"formula": design.formula, "population": design.digest()}


def _trace_user_code(study: Study) -> dict[str, str | None]:
    """Digests of the user's traced functions, which are tried here on one sample."""
    own = tuple(label for label, e in study.estimators.items() if not e.built_in)
    if study.built_in and not own:
        return {"code": None}
    digest = hashlib.sha256()
    inner: list[bytes] = []

    def add(name: str, function: Callable[..., Any], *arguments: Any) -> None:
        try:
            traced = jax.make_jaxpr(function)(*arguments)
        except DataError:
            raise
        except Exception as error:
            raise DataError(
                f"{name} cannot be traced by JAX ({type(error).__name__}: "
                f"{str(error).partition(chr(10))[0]}). It must be a pure JAX function; numeric "
                "parameters other than n reach it as traced floats."
            ) from error
        digest.update(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
        for constant in traced.consts:
            digest.update(constant_bytes(constant))
        inner.extend(map(constant_bytes, inner_constants(traced.jaxpr)))

    def apply(label: str, raw: Any, truth: Any, key: Any) -> Any:
        sample = SharedSample(raw, study.instrument_values, truth)
        return kernel.estimate(study, label, sample, truth, key)

    built_in = [e.function for e in study.estimators.values() if e.built_in]
    unknown = all(function in TAKE_UNKNOWN_TREATMENT for function in built_in)
    firsts: dict[kernel.Program, int] = {}
    for position, setting in enumerate(study.cells):
        firsts.setdefault(kernel.Program.of(setting, own), position)
    with kernel.fixed_settings():
        for program, position in firsts.items():
            many = kernel.inputs(study, program, np.array([position * study.reps]))
            one = kernel.Inputs(*(values[0] for values in many))
            draw = partial(kernel.draw, study, program)
            if not study.built_in:
                add("The design", draw, one)
            if built_in and not study.built_in:
                assert study.instrument_values is not None
                check_sample(
                    jax.device_get(jax.jit(draw)(one)[0]), study.instrument_values, unknown
                )
            raw, truth = jax.eval_shape(draw, one)
            key = jax.random.key(0, impl="threefry2x32")
            for label in own:
                add(f"estimators.{label}", partial(apply, label), raw, truth, key)
    constants = {"constants": hashlib.sha256(b"".join(inner)).hexdigest()[:16]} if inner else {}
    return {"code": digest.hexdigest()[:16], **constants}

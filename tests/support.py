"""Data for the tests, drawn in NumPy and so independent of the package's own designs."""

import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd

REFERENCE = Path(__file__).parent / "reference"
FORMULA = "y ~ [t ~ z]"


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def draw(seed, n=1000, alpha0=0.1, alpha1=0.2, beta=1.0, rho=0.5, take_up=(0.15, 0.85)):
    """DGJ17's design, with one instrument value for each true take-up rate."""
    rng = np.random.default_rng(seed)
    z = rng.integers(len(take_up), size=n)
    selection = rng.normal(size=n)
    error = rho * selection + np.sqrt(1 - rho**2) * rng.normal(size=n)
    true = np.array([NormalDist().inv_cdf(p) for p in take_up])[z] + selection > 0
    flipped = rng.random(n) < np.where(true, alpha1, alpha0)
    return pd.DataFrame({"y": beta * true + error, "t": (true ^ flipped).astype(int), "z": z})


def validated():
    """`draw(0)` with the truth in a third of its rows, their chance, and a second report."""
    data, true = draw(0), draw(0, alpha0=0, alpha1=0).t
    checked, flipped = np.random.default_rng(1).random((2, len(data))) < [[1 / 3], [0.1]]
    return data.assign(admin=true.where(checked), p=1 / 3, t2=true ^ flipped.astype(int))


@contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    seen = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@contextmanager
def jax_settings(**values):
    before = {name: jax.config.values[name] for name in values}
    try:
        for name, value in values.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def python(script, **environment):
    """What `script` prints in a new process. A variable given as None is unset."""
    variables = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **environment}
    variables = {name: str(value) for name, value in variables.items() if value is not None}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout

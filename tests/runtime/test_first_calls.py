"""The main functions wait for no slow import, and so for no compiling."""

import re
from pathlib import Path

from support import python

import mcjax


def test_analyses_need_no_jax_and_their_rows_still_suit_it():
    printed = python("""
        import sys

        import numpy as np

        import mcjax
        from mcjax.engine import Rows

        card = mcjax.datasets.load("card").eval("g = id % 50")
        plain, controlled = (f"lwage ~ {x} [college ~ nearc4]" for x in ("", "age + south +"))
        for result in (
            mcjax.effect(controlled, card),
            mcjax.analyze(plain, card),
            mcjax.analyze(controlled, card, weights="weight", cluster="g"),
            mcjax.analyze("nettfa ~ [p401k ~ e401k]", mcjax.datasets.load("401k")),
            mcjax.corrected(plain, card, counts=[[950, 50], [200, 800]]),
            mcjax.robust_ci(plain, card),
            mcjax.bounds(plain, card),
        ):
            assert "[" in str(result)
        print({"jax", "scipy", "formulaic", "optax", "matplotlib"} & set(sys.modules))

        rows = Rows(np.arange(4.0), cluster=np.arange(4) // 2, n_clusters=2)
        import jax

        print(jax.jit(lambda rows: rows.unit_totals(rows.rows))(rows).tolist())
    """)
    assert printed.splitlines() == ["set()", "[1.0, 5.0]"]


def test_no_namespace_is_compared_with_the_stand_in_for_jax():
    for path in Path(mcjax.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8")
        assert not ("engine.deferred" in source and re.search(r"\bis (not )?jnp\b", source)), path

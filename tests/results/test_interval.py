import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax import Interval

pieces = st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), max_size=4)


@given(pieces, pieces)
def test_unions_and_intersections_hold_the_right_points(first, second):
    a, b = Interval.union(first), Interval.union(second)
    for x in (k / 2 for k in range(-20, 21)):
        assert (x in a) == any(lower <= x <= upper for lower, upper in first)
        assert (x in a & b) == (x in a and x in b)


def test_empty_and_unbounded_sets_differ_in_strict_json():
    rays = Interval.union([(1, math.inf), (-math.inf, -1)])
    assert (rays.lower, rays.upper, str(rays)) == (
        -math.inf,
        math.inf,
        "[-inf, -1.000] ∪ [1.000, inf]",
    )
    assert json.loads(json.dumps(rays.to_dict(), allow_nan=False))["pieces"] == [
        [None, -1],
        [1, None],
    ]
    assert Interval().to_dict() == {"lower": None, "upper": None, "is_empty": True, "pieces": []}
    with pytest.raises(ValueError, match="NaN"):
        Interval(math.nan, 1)

"""2SLS, or OLS, on a true treatment that is known only through an unbiased proxy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mcjax.engine.arrays import Array, namespace, present
from mcjax.engine.observations import Rows
from mcjax.methods.corrected.scores import rank_score
from mcjax.summaries.ratio import ratio
from mcjax.summaries.residuals import Residualiser, residualiser


class Columns(NamedTuple):
    """The data as given, in one floating type."""

    y: Array
    t: Array
    instruments: Array | None  # (rows, k); None for an exogenous treatment
    controls: Array | None  # (rows, p)


@dataclass(frozen=True)
class Regression:
    """A sample, and its residuals on the intercept, the controls and any absorbed effects."""

    rows: Rows
    raw: Columns
    net: Callable[[Array], Array] | Residualiser
    y: Array
    t: Array
    instruments: Array | None
    leverage: Array | None  # of the controls and effects at each row; None unless OLS needs it
    inflation: Array  # the factor on each row's influence that small groups call for

    @cached_property
    def outcome_ranks(self) -> Array:
        return rank_score(self.rows, self.raw.y)

    def from_others(self, column: Array) -> Array:
        """The part of each row's residual that comes of the other rows' values."""
        return self.net(column) - (1 - present(self.leverage)) * column


class Slope(NamedTuple):
    """A numerator and a denominator whose ratio is β."""

    value: Array  # (2,)
    influence: Array  # (rows, 2)
    sensitivity: Array  # (rows, 2): the derivative in a row's proxy, over its share of the weight


def slope(
    regression: Regression,
    proxy: Array,
    steady: Array | None,
    joint: tuple[Array, Array] | None = None,
) -> Slope:
    """For a `proxy` whose mean is T*, whatever the row's other values are.

    Where a sum holds a row's proxy squared, the proxy itself stands in, since T*² = T*. OLS is
    scaled by the variance of `steady`, a residual like the proxy's but without its noise. OLS
    also multiplies the proxies of a group's rows. Where their noise is dependent, `joint` holds
    (f, r), such that fᵢrᵢ·fⱼrⱼ is the bias of such a product.
    """
    rows, y, instruments = regression.rows, regression.y, regression.instruments
    xp, net = namespace(y, proxy), regression.net(proxy)
    if instruments is None:
        leverage, steady = present(regression.leverage), present(steady)
        own, variance = 1 - leverage, rows.mean(steady * steady)
        noise = proxy * (proxy - 1)
        squares, slopes = net * net - own * noise, 2 * net - own * (2 * proxy - 1)
        if joint is not None:
            share, repair = joint
            others = share * regression.from_others(share * repair)
            squares, slopes = squares - repair * others, slopes - 2 * others
        value = rows.mean(_pair(net * y, squares)) / variance
        # A row's noise is also in the squares of its group's rows, and must cancel in each.
        terms = _pair(net * y, squares + leverage * regression.net(noise))
        influence = (terms - value * (steady * steady)[:, None]) / variance
        sensitivity = _pair(y, slopes) / variance
    elif instruments.shape[1] == 1:
        found = ratio(rows, y, net, instruments)
        value, influence = xp.stack([found.reduced_form, found.first_stage]), found.influence
        sensitivity = _pair(xp.zeros_like(y), found.index)
    else:
        found, fit = ratio(rows, y, net, instruments), residualiser(rows, instruments)
        own = rows.weighted(xp.einsum("ij,ij->i", fit.basis, fit.basis))
        excess = rows.mean(own * proxy * (proxy - 1))
        value = xp.stack([found.reduced_form, found.first_stage - excess])
        influence = found.influence
        sensitivity = _pair(y - fit(y), 2 * found.index - own * (2 * proxy - 1))
    return Slope(value, influence * regression.inflation[:, None], sensitivity)


def _pair(first: Array, second: Array) -> Array:
    return namespace(first, second).stack([first, second]).T

"""How the confidence set narrows as more rows are checked."""

from typing import TYPE_CHECKING

import numpy as np

from mcjax.results.corrected import Corrected
from mcjax.results.plots import canvas
from mcjax.results.plots.canvas import BLUE, GREY, ORANGE, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@canvas.documented_plot
def checking_plan(result: Corrected, ax: "Axes | None" = None) -> "Axes":
    """The expected width of the confidence set against the number of rows checked.

    Parameters
    ----------
    result : Corrected
        From `mcjax.corrected` with `truth=`. Its checked rows are the pilot.
    {shared}

    {plot}

    Examples
    --------
    >>> import mcjax
    >>> import numpy as np, pandas as pd
    >>> true, wrong, checked = np.random.default_rng(0).random((3, 1000)) < [[0.5], [0.1], [0.2]]
    >>> data = pd.DataFrame({"t": true ^ wrong, "admin": np.where(checked, true, np.nan)})
    >>> data["y"] = true + np.random.default_rng(1).normal(size=1000)
    >>> mcjax.plots.checking_plan(mcjax.corrected("y ~ [t]", data, truth="admin")).get_xlabel()
    'Rows checked'
    """
    if not isinstance(result, Corrected):
        canvas.refuse(result, "checking_plan", "the result of mcjax.corrected")
    pilot, n_rows = result.n_checked, result.nobs
    numbers = np.geomspace(max(min(pilot, n_rows // 4), 1), n_rows, 25).round().astype(int)
    widths = result.plan(np.union1d(numbers, pilot))["width"]
    ax, bounded = canvas.axes(ax), np.isfinite(widths)
    ax.plot(widths[bounded], color=BLUE, label="expected")
    if bounded[n_rows]:
        ax.axhline(widths[n_rows], color=GREY, linestyle="--", lw=1, label="every row checked")
    if bounded[pilot]:
        ax.plot(pilot, widths[pilot], "o", color=ORANGE, label="now")
    if len(endless := widths.index[~bounded]):
        top = ax.get_xaxis_transform()
        ax.plot(endless, np.full(len(endless), 0.97), "^", c=RED, transform=top, label="unbounded")
    ax.set(xscale="log", xlabel="Rows checked", ylim=(0, 1.05 * ax.get_ylim()[1]))
    ax.set_ylabel(f"Width of the {canvas.percent(result.level)} confidence set")
    ticks = [m * 10**k for k in range(10) for m in (1, 2, 5) if numbers[0] <= m * 10**k <= n_rows]
    ticks = ticks[:: 1 if len(ticks) < 8 else 3]
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.minorticks_off()
    canvas.legend(ax, columns=3)
    return ax

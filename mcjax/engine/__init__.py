"""Inference for any moment function, in pure JAX. Nothing here knows a model.

The names below are public; the modules behind them are not.
"""

from mcjax.engine.fit import Fit, delta_method, sandwich
from mcjax.engine.gmm import fit_gmm
from mcjax.engine.gms import GMSTest, gms_test
from mcjax.engine.inversion import invert
from mcjax.engine.levenberg_marquardt import least_squares
from mcjax.engine.observations import Rows, evaluate
from mcjax.engine.preliminary import Corrected, correct_for_preliminary
from mcjax.engine.resampling import bootstrap
from mcjax.engine.status import Status
from mcjax.engine.weighting import Uncentred

__all__ = [
    "Corrected",
    "Fit",
    "GMSTest",
    "Rows",
    "Status",
    "Uncentred",
    "bootstrap",
    "correct_for_preliminary",
    "delta_method",
    "evaluate",
    "fit_gmm",
    "gms_test",
    "invert",
    "least_squares",
    "sandwich",
]

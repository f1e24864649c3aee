"""What type checkers and editors see of the names that `__init__.py` loads lazily."""

from mcjax import engine as engine
from mcjax import models as models
from mcjax import pure as pure
from mcjax import simulation as simulation
from mcjax.data import datasets as datasets
from mcjax.data.files import read as read
from mcjax.errors import DataError as DataError
from mcjax.errors import McjaxWarning as McjaxWarning
from mcjax.methods.analyze.api import analyze as analyze
from mcjax.methods.bounds.api import bounds as bounds
from mcjax.methods.bounds.api import breakdown as breakdown
from mcjax.methods.gmm.api import gmm as gmm
from mcjax.methods.late.api import late as late
from mcjax.methods.late.api import late_ci as late_ci
from mcjax.methods.mr_late.api import mr_late as mr_late
from mcjax.methods.naive.api import naive as naive
from mcjax.methods.point.api import exogenous as exogenous
from mcjax.methods.point.api import higher_moments as higher_moments
from mcjax.methods.point.api import rate_difference as rate_difference
from mcjax.methods.point.comparators_api import chen_hu_lewbel as chen_hu_lewbel
from mcjax.methods.point.comparators_api import lewbel as lewbel
from mcjax.methods.point.local_api import local_gmm as local_gmm
from mcjax.methods.robust.api import robust_ci as robust_ci
from mcjax.methods.robust.rate_test_api import gms_test as gms_test
from mcjax.methods.ura.api import ura_bounds as ura_bounds
from mcjax.methods.varying_rates.api import varying_rates as varying_rates
from mcjax.methods.varying_rates.api import varying_rates_ci as varying_rates_ci
from mcjax.methods.varying_rates.thresholds_api import rates_by_threshold as rates_by_threshold
from mcjax.results import plots as plots
from mcjax.results.interval import Interval as Interval
from mcjax.results.report import report as report
from mcjax.results.table import table as table

__version__: str
from mcjax.methods.corrected.api import corrected as corrected
from mcjax.methods.effect.api import effect as effect

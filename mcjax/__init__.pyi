"""What type checkers and editors see of the names that `__init__.py` loads lazily."""

from mcjax import engine as engine
from mcjax import models as models
from mcjax import simulation as simulation
from mcjax.data import datasets as datasets
from mcjax.data.files import read as read
from mcjax.errors import DataError as DataError
from mcjax.errors import McjaxWarning as McjaxWarning
from mcjax.estimators.analyze import analyze as analyze
from mcjax.estimators.bounds import bounds as bounds
from mcjax.estimators.bounds import breakdown as breakdown
from mcjax.estimators.comparators import chen_hu_lewbel as chen_hu_lewbel
from mcjax.estimators.comparators import lewbel as lewbel
from mcjax.estimators.gmm import gmm as gmm
from mcjax.estimators.late import late as late
from mcjax.estimators.late import late_ci as late_ci
from mcjax.estimators.local import local_gmm as local_gmm
from mcjax.estimators.mr_late import mr_late as mr_late
from mcjax.estimators.naive import naive as naive
from mcjax.estimators.point import exogenous as exogenous
from mcjax.estimators.point import higher_moments as higher_moments
from mcjax.estimators.point import rate_difference as rate_difference
from mcjax.estimators.rate_test import gms_test as gms_test
from mcjax.estimators.robust import robust_ci as robust_ci
from mcjax.estimators.ura import ura_bounds as ura_bounds
from mcjax.estimators.validation import rates_by_threshold as rates_by_threshold
from mcjax.estimators.varying_rates import varying_rates as varying_rates
from mcjax.estimators.varying_rates import varying_rates_ci as varying_rates_ci
from mcjax.results import plots as plots
from mcjax.results.interval import Interval as Interval
from mcjax.results.report import report as report
from mcjax.results.table import table as table

__version__: str

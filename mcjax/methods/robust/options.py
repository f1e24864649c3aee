"""The choices that `robust_ci` and `gms_test` share, as formula, pure and study functions."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from mcjax import limits
from mcjax.engine.draws import Draws, normal_draws, plan_draws
from mcjax.errors import DataError
from mcjax.methods.rate_limits import RateLimits, rate_limits
from mcjax.methods.robust.equalities import EQUATIONS
from mcjax.methods.robust.rate_grid import RateGrid, rate_grid

METHODS = ("bonferroni", "hybrid", "conditional")
DEFAULT_GRID = 200  # a coarser grid is the user's choice, and is used as it is
FARTHEST_ORIGIN = 1e3  # standard deviations of y from zero, for the printed statistic


class MomentChoice(NamedTuple):
    """Which moments the test uses, and how."""

    equalities: str = "higher"  # or "exogenous", or "inequalities" for none
    nondifferential: bool = True
    printed: bool = False  # the statistic as DGJ17 print it, which depends on y's zero

    def equality_count(self, n_z: int) -> int:
        return EQUATIONS[self.equalities].count(n_z) if self.equalities in EQUATIONS else 0

    def count(self, n_z: int) -> int:
        return self.equality_count(n_z) + (6 if self.nondifferential else 2) * n_z


@dataclass(frozen=True)
class Options:
    """The choices of `mcjax.robust_ci`. Arrays derived from them are cached."""

    n_z: int = 2
    moments: MomentChoice = field(default_factory=MomentChoice)
    level: float = 0.95
    grid: int = DEFAULT_GRID
    draws: int = 5000
    seed: int = 0
    limits: RateLimits = field(default_factory=RateLimits)
    homoskedastic: bool = False  # errors for θ1's interval, as in DGJ17's tables
    refine: bool = True  # false for the study estimators that are defined by the grid as it is
    inversion: str | None = None  # of JAX arrays: "search", "static", or None for the platform's

    @property
    def static(self) -> bool:
        """Whether traced loops make a fixed number of trips."""
        return self.inversion == "static"

    @property
    def half_significance(self) -> float:
        """δ1 = δ2 of Algorithm 3.2."""
        return (1 - self.level) / 2

    @property
    def equations(self) -> int:
        """How many equalities are tested, those of the first residual included."""
        return self.moments.equality_count(self.n_z) + self.n_z - 1

    def has_equalities(self, method: str) -> bool:
        """Whether the interval tests any, and so rests on a constant effect."""
        return self.moments.equalities != "inequalities" or (
            method == "conditional" and self.n_z > 2
        )

    def with_equalities(self, equalities: str) -> "Options":
        return replace(self, moments=self.moments._replace(equalities=equalities))

    def nulls(self) -> RateGrid:
        return _nulls(self.grid, self.limits)

    def planned_draws(self, significance: float) -> Draws:
        return _planned_draws(self.n_z, self.moments, self.draws, self.seed, significance)


_nulls = lru_cache(maxsize=8)(rate_grid)


@lru_cache(maxsize=4)
def _planned_draws(
    n_z: int, moments: MomentChoice, draws: int, seed: int, significance: float
) -> Draws:
    normals = normal_draws(seed, moments.count(n_z), draws)
    return plan_draws(normals, significance, moments.equality_count(n_z), not moments.printed)


def options_of_test(
    moments: str | None, statistic: str, nondifferential: bool, draws: int, seed: int
) -> Options:
    limits.check_choice("moments", moments, ("higher", "exogenous", "inequalities", None))
    limits.check_choice("statistic", statistic, ("invariant", "paper"))
    limits.check_choice("nondifferential", nondifferential, (True, False))
    return Options(
        moments=MomentChoice(moments or "higher", nondifferential, statistic == "paper"),
        draws=limits.check_count("draws", draws, 1, limits.MAX_DRAWS),
        seed=limits.check_seed(seed),
    )


def options_of_interval(
    of_test: Options,
    method: str,
    known: RateLimits,
    homoskedastic: bool,
    level: float,
    grid: int,
    sampling: tuple[Any, ...],
) -> Options:
    """`sampling` holds the arguments for weights and clusters."""
    limits.check_choice("method", method, METHODS)
    limits.check_choice("homoskedastic", homoskedastic, (True, False))
    if method == "conditional" and (of_test.moments.printed or homoskedastic):
        raise DataError(
            "statistic='paper' and homoskedastic=True reproduce DGJ17's own interval. Leave them "
            "out with method='conditional'."
        )
    if homoskedastic and any(given is not None for given in sampling):
        raise DataError("homoskedastic=True is not valid with weights or clusters. Leave it out.")
    return replace(
        of_test,
        level=limits.check_level(level),
        grid=limits.check_count("grid", grid, 2, limits.MAX_GRID),
        limits=known,
        homoskedastic=homoskedastic,
    )


def one_null(alpha0: Any, alpha1: Any) -> tuple[float, float]:
    known = rate_limits(None, alpha0, alpha1)
    if any(lower != upper for lower, upper in known[:2]):
        raise DataError("gms_test tests one value of each rate. For ranges, use robust_ci.")
    return known.alpha0[0], known.alpha1[0]


def require_estimate(method: str, options: Options) -> None:
    if method == "hybrid" and options.moments.equalities == "inequalities":
        raise DataError(
            "method='hybrid' needs a GMM estimate, and the inequalities alone give none. Use "
            "method='bonferroni' or 'conditional'."
        )

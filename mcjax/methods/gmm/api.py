"""GMM for the user's own moment function."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.fit import Fit, delta_method
from mcjax.engine.gmm import WEIGHTINGS, fit_gmm
from mcjax.engine.levenberg_marquardt import MAX_STEPS
from mcjax.engine.observations import MomentFunction, Rows, at_rows, mean_moments
from mcjax.engine.resampling import bootstrap
from mcjax.engine.status import Status
from mcjax.engine.weighting import Uncentred
from mcjax.errors import DataError, warn
from mcjax.fitting.pooling import pool
from mcjax.fitting.reporting import J_TEST, chi_square_test
from mcjax.limits import (
    MAX_DRAWS,
    check_choice,
    check_count,
    check_level,
    check_seed,
    refuses_strata,
)
from mcjax.methods.gmm import checks as inputs
from mcjax.results.base import SampleInfo
from mcjax.results.gmm import BootstrapEstimate, GMMEstimate
from mcjax.runtime.compiling import compiled
from mcjax.runtime.traced import Traced
from mcjax.waiting import slow

BATCH_VALUES = 2**22  # entries of the rows' Jacobians in one batch of bootstrap draws
MAX_SIZE_RATIO = 1e8  # between moments; its square is the reach of float64
_TITLES = dict(
    zip(WEIGHTINGS, ("One-step", "Two-step", "Iterated", "Continuously updated"), strict=True)
)
_ADVICE = {
    Status.SINGULAR: "Look for a repeated moment, or a parameter that no moment depends on.",
    Status.NOT_CONVERGED: "Try other starts, bounds, a larger max_steps, or rescaled moments.",
    Status.NO_SOLUTION: "The search may have missed one: try other starts.",
}


class _Search(NamedTuple):
    """The array arguments of `fit_gmm`."""

    start: PyTree
    lower: PyTree
    upper: PyTree
    starts: PyTree | None
    first_whitener: Array


@slow("Fitting")
@refuses_strata
@documented
def gmm(
    moments: MomentFunction,
    start: Any,
    data: Any,
    *,
    weighting: str = "two_step",
    first_weight: Any = None,
    center: bool = False,
    lower: Any = None,
    upper: Any = None,
    starts: Sequence[Any] = (),
    max_steps: int = MAX_STEPS,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
) -> GMMEstimate:
    """The parameters at which your own moment function has mean zero, by GMM (Hansen 1982).

    Parameters
    ----------
    moments : callable
        A JAX function of `(params, row)` that returns a vector. It runs in float64.
    start : pytree
        The parameters at which the search starts. A plain list of numbers is one array.
    data : DataFrame, path, Series or pytree of arrays
        A frame's columns are `row["name"]`. Arrays, such as `{"y": y, "x": matrix}`, have one entry
        a row. Rows that lack a value which the moments read are dropped and counted.
    weighting : {"one_step", "two_step", "iterated", "cue"}
        How often the weight is updated. With "cue" it moves with the parameters (Hansen, Heaton
        and Yaron 1996).
    first_weight : array, optional
        The weight matrix of the first step; by default the identity. For linear IV, the inverse
        of the instruments' cross products makes that step 2SLS.
    center : bool
        Whether the efficient weight subtracts the moments' mean from their covariance.
    lower, upper : pytree or float, optional
        Bounds, shaped like `start`. Entries may be left out, and one number bounds them all.
    starts : list, optional
        Further starts, each shaped like `start`. The lowest criterion wins.
    max_steps : int
        The limit on each search.
    {shared}
    weights : str, optional
        The column of sampling weights. The efficient weight treats each row as one draw, so
        integers equal repeated rows only under "one_step" or exact identification.
    cluster : str, optional
        The column of clusters, within which rows may be dependent.
    by : str, optional
        A discrete column. Each group is fitted apart; beta, or else the first parameter, is pooled.

    Returns
    -------
    GMMEstimate
        `params` are flattened in JAX's order, which sorts a dict's keys, and `tree` has the
        structure of `start`. Errors are the sandwich, without a degrees-of-freedom correction.
        `tests` holds Hansen's J if moments are to spare and the weighting is not "one_step".
        `status` is "boundary" on a bound. It is "no_solution", and `message` says why, if the
        search fails, a root is lacking, or the Jacobian or the covariance is singular: no
        pseudo-inverse is taken.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.gmm(lambda params, row: row["lwage"] - params["mean"], {"mean": 0.0}, card)
    >>> print(f"{fit.params['mean']:.3f} {fit.std_errors['mean']:.3f}")
    6.262 0.008
    """
    if not callable(moments):
        raise DataError("The first argument must be a function moments(params, row) -> vector.")
    check_choice("weighting", weighting, WEIGHTINGS)
    check_choice("center", center, (False, True))
    level, max_steps = check_level(level), check_count("max_steps", max_steps, 1, 10**6)
    start = inputs.as_params(start, "start")
    groups = inputs.load_rows(moments, start, data, by, weights=weights, cluster=cluster)
    row = jax.tree.map(lambda leaf: leaf[0], next(iter(groups.values())).rows)
    traced = Traced.of(moments, start, row)
    search = _search(start, lower, upper, starts, first_weight, traced.size)
    options = {"moments": traced, "weighting": weighting, "center": center, "max_steps": max_steps}
    results = {
        label: _estimate(_Problem(loaded, search, options, _info(loaded, weights, cluster), level))
        for label, loaded in groups.items()
    }
    if by is None:
        return results[None]
    samples: Any = {label: loaded.columns for label, loaded in groups.items()}
    grouped: Any = pool(results, samples, by, lambda _: results)
    return grouped


class _Problem(NamedTuple):
    loaded: inputs.Loaded
    search: _Search
    options: dict[str, Any]  # the static arguments of `_solve`
    info: SampleInfo
    level: float


def _search(
    start: PyTree, lower: Any, upper: Any, starts: Sequence[Any], first_weight: Any, count: int
) -> _Search:
    names = inputs.term_names(start, "params")
    if count < len(names):
        raise DataError(
            f"{count} moments cannot identify {len(names)} parameters. Add moments, or fix some "
            "parameters."
        )
    lower, upper = (
        inputs.shaped_like(
            start, bound, jax.tree.map(partial(np.full_like, fill_value=end), start), name
        )
        for bound, end, name in ((lower, -np.inf, "lower"), (upper, np.inf, "upper"))
    )
    if not (ordered := inputs.flat(lower) < inputs.flat(upper)).all():
        raise DataError(f"lower must be below upper, and is not for {names[ordered.argmin()]!r}.")
    if not isinstance(starts, list | tuple | np.ndarray | jax.Array):
        raise DataError("starts must be a list of further starts, each shaped like start.")
    further = [inputs.shaped_like(start, one, start, "Each of starts") for one in starts]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *further) if further else None
    return _Search(start, lower, upper, stacked, _root_of(first_weight, count))


def _root_of(weight: Any, count: int) -> np.ndarray:
    """L such that L'L is the weight matrix."""
    try:
        matrix = np.eye(count) if weight is None else np.asarray(weight, float)
        spread = np.sqrt(np.abs(np.diag(matrix)))
        symmetric = np.all(np.abs(matrix - matrix.T) <= 1e-6 * np.outer(spread, spread))
        if matrix.shape == (count, count) and symmetric:
            return np.linalg.cholesky(matrix).T
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"first_weight must be a symmetric, positive definite {count}×{count} matrix: one row "
        "for each moment."
    )


def _info(loaded: inputs.Loaded, weights: str | None, cluster: str | None) -> SampleInfo:
    columns = loaded.columns
    return SampleInfo(
        nobs=columns.nobs,
        weights=weights,
        cluster=cluster,
        n_clusters=columns.n_clusters,
        dropped=columns.dropped,
        zero_weight=columns.zero_weight,
    )


def _solve(search: _Search, data: Rows, *, moments: Traced, center: bool, **options: Any) -> Fit:
    observations = data if center else Uncentred(data)
    return fit_gmm(moments.vector, data=observations, **search._asdict(), **options)


@compiled
def _fit(search: _Search, data: Rows, **options: Any) -> tuple[Fit, Array]:
    """The fit, and the size of each moment as the first step weighs it."""
    fit = _solve(search, data, **options)
    values = at_rows(options["moments"].vector, fit.params, data) @ search.first_whitener.T
    return fit, jnp.sqrt(data.mean(values**2))


@compiled
def _means(params: PyTree, data: Rows, *, moments: Traced) -> Array:
    return mean_moments(moments.vector, params, data)


@compiled
def _transform(fit: Fit, *, function: Traced) -> Fit:
    return delta_method(function, fit)


@compiled
def _resample(
    search: _Search,
    data: Rows,
    seed: Array,
    *,
    draws: int,
    batch: int,
    chain: tuple,
    **options: Any,
) -> Array:
    def estimator(rows: Rows) -> Array:
        fit = _solve(search, rows, **options)
        params = fit.params
        for traced in chain:
            params = traced(params)
        return jnp.where(fit.status <= Status.BOUNDARY, ravel_pytree(params)[0], jnp.nan)

    return bootstrap(estimator, data, jax.random.key(seed), draws, batch)


def _estimate(problem: _Problem) -> GMMEstimate:
    data, moments = inputs.padded(problem.loaded), problem.options["moments"]
    fit, sizes = _fit(problem.search, data, **problem.options)
    first_step_matters = problem.options["weighting"] in ("one_step", "two_step")
    if first_step_matters and moments.size > len(fit.covariance):
        _warn_if_unbalanced(sizes[sizes > 0])
    if fit.status > Status.BOUNDARY:
        finite = np.isfinite(_means(fit.params, data, moments=moments))
        if not finite.all():
            raise DataError(
                f"Moment {finite.argmin()} (counting from 0) is NaN or infinite at the start, in "
                "some row. Choose another start, or bound the parameters."
            )
    return _result(problem._replace(search=problem.search._replace(start=fit.params)), fit, ())


def _warn_if_unbalanced(sizes: Array) -> None:
    if len(sizes) and sizes.max() > MAX_SIZE_RATIO * sizes.min():
        warn(
            f"The moments differ in size by a factor of {sizes.max() / sizes.min():.0e}, so "
            "rounding can spoil the first step. Rescale the columns, or pass first_weight."
        )


def _result(problem: _Problem, fit: Fit, chain: tuple[Traced, ...]) -> GMMEstimate:
    """`fit` is of the parameters after each function in `chain`."""
    status, columns = Status(int(fit.status)), problem.loaded.columns
    known = np.nan if status.label == "no_solution" else 1.0
    tree = jax.tree.map(lambda leaf: leaf * known, fit.params)
    names = inputs.term_names(tree, "value" if chain else "params")
    weighting = problem.options["weighting"]
    df = problem.options["moments"].size - len(inputs.flat(problem.search.start))
    testable = df > 0 and weighting != "one_step" and status <= Status.BOUNDARY

    shared: dict[str, Any] = {
        "method": "gmm",
        "title": f"{_TITLES[weighting]} GMM",
        "sample": problem.info,
        "assumptions": "The moments have mean zero at one value of the parameters, and no other.",
        "level": problem.level,
        "params": pd.Series(inputs.flat(tree), names, name="estimate"),
        "status": status.label,
        "message": f"{status.message} {_ADVICE.get(status, '')}".strip(),
        "tests": {J_TEST: chi_square_test(float(fit.j_statistic), df)} if testable else {},
        "_influence": partial(_influence, fit, columns, names),
    }
    return GMMEstimate(
        **shared,
        cov=pd.DataFrame(fit.covariance * known, names, names),
        tree=tree,
        _delta_method=partial(_transformed, problem, fit, chain),
        _bootstrap=partial(_bootstrap, problem, chain, shared),
    )


def _influence(fit: Fit, columns: inputs.Columns, names: list[str]) -> pd.DataFrame:
    rows = Rows(fit.influence[: columns.nobs], columns.weights)
    return pd.DataFrame(rows.terms(rows.rows), columns.index, names)


def _transformed(
    problem: _Problem, fit: Fit, chain: tuple[Traced, ...], function: Callable[[PyTree], PyTree]
) -> GMMEstimate:
    traced = Traced.of(function, fit.params)
    found = _transform(fit, function=traced)
    if fit.status <= Status.BOUNDARY and not np.isfinite(inputs.flat(found[:2])).all():
        raise DataError("The function or its derivative is not finite at the estimate.")
    return _result(problem, found, (*chain, traced))


def _bootstrap(
    problem: _Problem, chain: tuple[Traced, ...], shared: dict[str, Any], draws: int, seed: int
) -> BootstrapEstimate:
    if problem.options["moments"].program is None:
        raise DataError(
            "A pickle does not hold the moment function, which the bootstrap needs. Bootstrap "
            "before saving, or call mcjax.gmm again."
        )
    draws, seed = check_count("draws", draws, 2, MAX_DRAWS), check_seed(seed)
    data, search = inputs.padded(problem.loaded), problem.search
    searched = len(inputs.flat((search.start, search.starts))) + 1
    batch = max(BATCH_VALUES // (data.size * problem.options["moments"].size * searched), 1)
    options = {"draws": draws, "batch": batch, "chain": chain, **problem.options}
    found = _resample(search, data, np.uint32(seed), **options)
    solved = np.all(np.isfinite(found), axis=1)
    frame = pd.DataFrame(np.where(solved[:, None], found, np.nan), columns=shared["params"].index)
    notes = [f"Standard errors and percentile intervals come from {draws:,} bootstrap draws."]
    if failed := int(np.sum(~solved)):
        notes.append(
            f"{failed:,} of the {draws:,} bootstrap draws gave no estimate, and are left out."
        )
        warn(f"{notes[-1]} The intervals may be too short.")
    return BootstrapEstimate(**shared, notes=tuple(notes), cov=frame.cov(), draws=frame)

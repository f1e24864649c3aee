"""A formula and its options, read and checked before any data."""

import os
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from mcjax.data.files import read
from mcjax.data.formula import Formula, parse
from mcjax.data.frames import find_variables
from mcjax.data.sampling import Clusters, Sampling, sampling_of
from mcjax.data.variables import Variable, columns_of, named_variable, named_variables


class Request(NamedTuple):
    formula: Formula
    sampling: Sampling
    auxiliary: Variable | None
    by: Variable | None
    extra: dict[str, Variable]
    optional: dict[str, Variable]
    reports: dict[str, Variable]
    treated: Hashable
    unknown_treatment: bool
    unknown: Hashable

    @property
    def complete(self) -> list[Variable]:
        """The variables that a row must have, beside its weight."""
        options = (self.auxiliary, self.by, *self.extra.values(), *self.sampling.variables)
        variables = [*self.formula.variables, *filter(None, options)]
        if self.unknown_treatment:
            variables.remove(self.formula.treatment)
        return variables

    @property
    def incomplete(self) -> list[Variable]:
        """Those that it may lack."""
        treatment = [self.formula.treatment] if self.unknown_treatment else []
        return [*treatment, *self.optional.values(), *self.reports.values()]


def request_of(
    formula: str,
    *,
    auxiliary: str | None = None,
    weights: str | None = None,
    cluster: Clusters = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
    extra: Iterable[str] = (),
    optional: Iterable[str] = (),
    reports: Iterable[str] = (),
    exogenous: bool = False,
    unknown_treatment: bool = False,
    unknown: Hashable = None,
) -> Request:
    return Request(
        parse(formula, exogenous=exogenous),
        sampling_of(weights, cluster, strata),
        None if auxiliary is None else named_variable("auxiliary", auxiliary),
        None if by is None else named_variable("by", by),
        named_variables("extra", extra),
        named_variables("optional", optional),
        named_variables("reports", reports),
        treated,
        unknown_treatment or unknown is not None,
        unknown,
    )


def required_columns(formula: str, **options: Any) -> list[str]:
    """The columns that a formula and the options of `load_by` read, each once.

    Without the data, text that looks like a transform is taken for one.
    """
    return columns_of(_variables(formula, options))


def read_required(
    path: str | os.PathLike[str], formula: str, options: Mapping[str, Any], **reading: Any
) -> pd.DataFrame:
    """Those columns of a file, whatever they are called. `reading` are the options of `read`."""
    return find_variables(path, _variables(formula, options), partial(read, **reading))[0]


def _variables(formula: str, options: Mapping[str, Any]) -> list[Variable]:
    request = request_of(formula, **{"exogenous": True, **options})
    return [*filter(None, (*request.complete, *request.incomplete, request.sampling.weight))]

"""Every method that applies to one data set, side by side."""

from mcjax.results.analysis.result import Analysis

__all__ = ["Analysis"]

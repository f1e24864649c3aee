"""Monte Carlo studies: designs, a resumable runner, and the published tables."""

from mcjax.simulation import designs
from mcjax.simulation.draw import Draw
from mcjax.simulation.outcome import Outcome
from mcjax.simulation.replication import replicate
from mcjax.simulation.resampling import resample
from mcjax.simulation.result import StudyResult
from mcjax.simulation.runner import run
from mcjax.simulation.study import Study
from mcjax.simulation.study_file import load_study
from mcjax.summaries.cells import Row

__all__ = [
    "Draw",
    "Outcome",
    "Row",
    "Study",
    "StudyResult",
    "designs",
    "load_study",
    "replicate",
    "resample",
    "run",
]

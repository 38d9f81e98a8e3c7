"""The paper's simulation study, open to new scenarios and methods. See docs/study.md."""

from countshrink.study.methods import METHODS, PriorMethod
from countshrink.study.results import Results
from countshrink.study.runner import run
from countshrink.study.scenarios import SCENARIOS, Scenario
from countshrink.study.timing import time_samplers

__all__ = ["METHODS", "SCENARIOS", "PriorMethod", "Results", "Scenario", "run", "time_samplers"]

"""The top of the page: what it is of, and what to beware of."""

from __future__ import annotations

from countshrink.checks.cautions import all_warnings
from countshrink.checks.convergence import verdict
from countshrink.checks.predictive import PredictiveCheck
from countshrink.report.subject import Subject

_ALIKE = "Neighbours are alike"


def title(subject: Subject) -> str:
    """What the page is of."""
    if subject.counts.reference:
        return f"Standardised rates of {subject.measure}, by unit"
    if subject.measure.endswith(" per unit"):
        return f"{subject.number_of}, by unit"
    if subject.rate == "percentage":
        return f"{subject.measure[:1].upper()}{subject.measure[1:]}, by unit"
    return f"{'The' if subject.counts.expected else 'Rates of'} {subject.measure}, by unit"


def warnings(subject: Subject, check: PredictiveCheck | None, neighbours_alike: bool) -> list[str]:
    """Reasons to distrust the finding."""
    result, lines = subject.result, []
    if not verdict(result).converged:
        lines.append(
            "Not converged: the calculation did not settle, so these figures and flags may change "
            "when it is run again. Ask for a longer run before you rely on them."
        )
    others = all_warnings(result)
    if neighbours_alike or any(line.startswith(_ALIKE) for line in others):
        structure = subject.counts.structure
        lines.append(
            f"{_ALIKE} beyond what the model allows for, so read the flags with care."
            if structure and structure.graph
            else f"{_ALIKE}, and this analysis takes them for unrelated. Flagged units that lie "
            "together may be one regional pattern. Ask for a run with --spatial before you single "
            "any out."
        )
    lines += [line for line in others if not line.startswith(_ALIKE)]
    misfit = any(line.startswith("Counts simulated") for line in lines)
    if check is not None and not check.passed and not misfit:
        lines.append(
            "Counts simulated from the model differ from the data, so read the ranges and flags "
            "with care. The section for statisticians shows how."
        )
    return lines

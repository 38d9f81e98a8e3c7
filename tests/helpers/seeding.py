"""Property tests that always try the same examples."""

from hypothesis import Phase, settings


def seeded(examples):
    phases = [Phase.generate]
    return settings(
        max_examples=examples, derandomize=True, deadline=None, database=None, phases=phases
    )

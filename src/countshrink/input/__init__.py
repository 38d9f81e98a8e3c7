"""Read tables and validate them. One reader and one validator serve the library and the command."""

from countshrink.input.counts import Counts
from countshrink.input.expected import expected_from_strata
from countshrink.input.margins import expected_from_margins
from countshrink.input.read import read_table
from countshrink.input.validate import from_arrays, prepare, prepare_like

__all__ = [
    "Counts",
    "expected_from_margins",
    "expected_from_strata",
    "from_arrays",
    "prepare",
    "prepare_like",
    "read_table",
]

"""Read tables and validate them. One reader and one validator serve the library and the command."""

from countshrink.input.counts import Counts
from countshrink.input.validate import from_arrays, prepare

__all__ = ["Counts", "from_arrays", "prepare"]

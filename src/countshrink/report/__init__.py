"""A fit as one HTML file that works offline."""

from countshrink.report.page import write

__all__ = ["write"]

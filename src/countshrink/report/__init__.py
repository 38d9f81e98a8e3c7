"""A fit as one HTML file that works offline."""

from countshrink.report.page import Contents, write

__all__ = ["Contents", "write"]

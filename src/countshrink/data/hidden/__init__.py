"""Counts that are hidden: suppressed or left out by a source, or masked for a reader."""

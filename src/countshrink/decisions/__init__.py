"""Decisions that follow from a fit: flags, ranks, contrasts and forecasts."""

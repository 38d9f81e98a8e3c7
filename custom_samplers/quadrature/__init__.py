"""Integrate, draw and summarise a unit. Every sampler and the table use these."""

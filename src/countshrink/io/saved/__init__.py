"""Saved fits: NetCDF with ArviZ's groups and one of our own, and no pickle."""

"""Example data: North Carolina, which is bundled, and Tokyo, which is downloaded."""

from countshrink.datasets.north_carolina import nc_sids
from countshrink.datasets.tokyo_crime import tokyo

__all__ = ["nc_sids", "tokyo"]

"""The samplers by name. Each is imported on first use, since two of them need PyMC."""

from __future__ import annotations

from importlib import import_module

from countshrink.custom_samplers.interface import Sampler


def get_sampler(name: str) -> Sampler:
    """The function that runs the sampler in the folder of this name."""
    return import_module(f"countshrink.custom_samplers.{name}.sampler").sample

"""Estimate many rates from counts: shrink the noise, keep the hotspots.

``__init__.pyi`` lists the public names. Each is imported on first use, so ``import countshrink``
costs nothing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")

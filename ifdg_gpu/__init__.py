"""Interferometric frequency-domain gradiometry.

The names in ``__init__.pyi``, which make ``__all__``, the ``ifdg`` command and the stored layouts
are public. Everything else may change between releases.
"""

import lazy_loader

# Loaded on first use: xarray, Zarr and Numba take seconds, which `ifdg --help` should not pay.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

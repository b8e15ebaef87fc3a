"""The modes of layered media, in Numba."""

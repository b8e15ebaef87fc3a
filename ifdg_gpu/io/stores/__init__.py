"""Zarr stores, and the lazy arrays that every reader returns."""

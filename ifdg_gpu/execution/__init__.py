"""Carrying out long jobs: on threads or Dask, within the memory, and so that they can resume."""

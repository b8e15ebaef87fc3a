"""Importing this loads the compiled loops, so that processes forked afterwards start at once."""

import dask.array  # noqa: F401

import ifdg_gpu.execution.importing  # noqa: F401
from ifdg_gpu import phase_velocity
from tests.support.wavefields import correlations

phase_velocity(correlations(sources=1), frequencies=[0.5], backend="cpu")

"""Interferometric frequency-domain gradiometry.

The names in ``__all__``, the ``ifdg`` command and the stored layouts are public.
Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ifdg_gpu._version import __version__

if TYPE_CHECKING:
    from ifdg_gpu.datasets.errors import DataWarning, InputError
    from ifdg_gpu.dispersion.inversion.pipeline import invert_shear_velocity
    from ifdg_gpu.dispersion.modes import modal_velocity
    from ifdg_gpu.dispersion.panel import dispersion_panel
    from ifdg_gpu.gradiometry.noise.pipeline import noise_phase_velocity
    from ifdg_gpu.gradiometry.pipeline import phase_velocity
    from ifdg_gpu.gradiometry.settings import Stencils
    from ifdg_gpu.gradiometry.windowing.fan import Fan
    from ifdg_gpu.gradiometry.windowing.torus import Torus
    from ifdg_gpu.interferometry.beamforming import beamform
    from ifdg_gpu.interferometry.pipeline import correlate
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.gathers.streaming_layout import save_gathers
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.reflection.pipeline import reflectivity_image
    from ifdg_gpu.simulation.correlations import simulate_correlations
    from ifdg_gpu.simulation.noise import Noise
    from ifdg_gpu.simulation.shots import simulate_shots
    from ifdg_gpu.tomography.pipeline import adjoint_tomography, traveltime_gradient

__all__ = [
    "DataWarning",
    "Fan",
    "InputError",
    "Noise",
    "Stencils",
    "Torus",
    "__version__",
    "adjoint_tomography",
    "beamform",
    "correlate",
    "dispersion_panel",
    "invert_shear_velocity",
    "modal_velocity",
    "noise_phase_velocity",
    "open_gathers",
    "open_records",
    "phase_velocity",
    "reflectivity_image",
    "save_gathers",
    "simulate_correlations",
    "simulate_shots",
    "traveltime_gradient",
]

# Loaded on first use: xarray, Zarr and Numba take seconds, which `ifdg --help` should not pay.
_HOMES = {
    "DataWarning": "datasets.errors",
    "InputError": "datasets.errors",
    "modal_velocity": "dispersion.modes",
    "dispersion_panel": "dispersion.panel",
    "invert_shear_velocity": "dispersion.inversion.pipeline",
    "Torus": "gradiometry.windowing.torus",
    "Fan": "gradiometry.windowing.fan",
    "Stencils": "gradiometry.settings",
    "noise_phase_velocity": "gradiometry.noise.pipeline",
    "beamform": "interferometry.beamforming",
    "correlate": "interferometry.pipeline",
    "open_gathers": "io.gathers.opening",
    "open_records": "io.records.opening",
    "phase_velocity": "gradiometry.pipeline",
    "reflectivity_image": "reflection.pipeline",
    "Noise": "simulation.noise",
    "simulate_correlations": "simulation.correlations",
    "simulate_shots": "simulation.shots",
    "save_gathers": "io.gathers.streaming_layout",
    "adjoint_tomography": "tomography.pipeline",
    "traveltime_gradient": "tomography.pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

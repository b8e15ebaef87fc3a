"""The public function of reflection imaging (Carrière and Gerstoft)."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.backend import Backend, select_backend
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import values_in_si
from ifdg_gpu.io.files.places import is_paths
from ifdg_gpu.io.formats import detection
from ifdg_gpu.io.gathers.opening import GathersLike, as_gathers
from ifdg_gpu.io.records.opening import as_records
from ifdg_gpu.reflection.receiver_gather import GatherReader, measure_band
from ifdg_gpu.reflection.redatuming import image_by_redatuming
from ifdg_gpu.reflection.sensors import Sensors, Shots
from ifdg_gpu.reflection.settings import Settings
from ifdg_gpu.reflection.sliding import image_by_windows
from ifdg_gpu.reflection.survey import USUAL_MAX_OFFSET, Survey
from ifdg_gpu.reflection.updown import image_by_separation
from ifdg_gpu.reflection.windows import Windows


def reflectivity_image(
    shots: GathersLike,
    *,
    water_depth: float,
    thickness: ArrayLike,
    vp: ArrayLike,
    method: str = "interferometry",
    component: str = "P",
    water_velocity: float = 1500.0,
    fmin: float | None = None,
    fmax: float | None = None,
    max_time: float | None = None,
    max_offset: float | None = None,
    aperture: float | None = None,
    spacing: float | None = None,
    wavelet_length: float | None = None,
    stabilisation: float = 0.01,
    window: float | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Image the reflectors beneath a line of ocean-bottom sensors, from shots along that line.

    Parameters
    ----------
    shots
        Gathers with the components P and Z, or their paths; or continuous records of both.
    water_depth, water_velocity
        In m and m/s.
    thickness, vp
        Of flat layers from the seabed down (m and m/s). The last needs no thickness.
    method
        "interferometry" correlates pairs of sensors. "updown" divides the upgoing by the
        downgoing wave at each sensor, and gives a finer and wider section.
    component
        "P" or "Z", the one that interferometry correlates.
    fmin, fmax
        The band (Hz). By default about the direct arrival's frequency, from 10 Hz at most.
    max_time
        The section's length (s). By default it ends before the first multiple of the water.
    max_offset
        Of the shots used (m). By default 1.5 water depths, and two apertures more for "updown".
    aperture
        How far from a sensor "updown" images (m). By default four shot spacings.
    spacing
        Of the section's columns (m). By default half that of the sensors; for "updown" a fifth
        of that of the shots.
    wavelet_length
        Of the shot with its bubble (s). By default 0.5.
    stabilisation
        The deconvolution's water level, as a share of the downgoing wave's peak power.
    window
        The length (s) of the sliding windows on continuous records, by default 15. Giving it
        makes SEG-Y be read as records.
    backend
        "auto", "cpu" or "cuda".

    Returns
    -------
    ``reflectivity(x, time)`` and its ``fold``, with x along the line and two-way time below the
    seabed. A rise of impedance is a positive peak. What the geometry cannot image is NaN, and
    ``min_depth``, ``max_depth`` and ``attrs["muted"]`` say where that is.
    """
    settings = Settings.of(
        **{"water_depth": water_depth, "water_velocity": water_velocity, "window": window},
        **{"thickness": thickness, "vp": vp, "method": method, "component": component},
        **{"fmin": fmin, "fmax": fmax, "max_time": max_time, "max_offset": max_offset},
        **{"aperture": aperture, "spacing": spacing, "wavelet_length": wavelet_length},
        stabilisation=stabilisation,
    )
    given: Any = shots.to_dataset(name="amplitude") if isinstance(shots, xr.DataArray) else shots
    device = select_backend(backend)
    with device.session():
        if is_continuous(given, window):
            return _from_records(as_records(given), settings, device)
        return _from_gathers(as_gathers(given), settings, device)


def is_continuous(data: Any, window: float | None) -> bool:
    if is_paths(data):
        return window is not None or detection.holds_records(detection.expand(data)[:20])
    names = {
        str(name).lower() for name in (*getattr(data, "variables", ()), *getattr(data, "dims", ()))
    }
    return "station" in names and not names & {"source", "source_x"}


def _from_records(records: xr.Dataset, settings: Settings, backend: Backend) -> xr.Dataset:
    if settings.method == "updown":
        raise InputError(
            "The method updown needs the shots' times and places, and these are continuous "
            "records. Cut them into gathers, or use interferometry."
        )
    sensors = Sensors.of(records, settings.water_depth)
    windows = Windows.of(sensors, settings.window)
    band, held = windows.measure_band(settings), windows.hop * windows.interval
    survey = Survey.of(sensors, settings, band, settings.water_depth, held, backend)
    return image_by_windows(windows, survey)


def _from_gathers(gathers: xr.Dataset, settings: Settings, backend: Backend) -> xr.Dataset:
    if not {"time", "source"} <= set(gathers["amplitude"].dims) or "source_x" not in gathers.coords:
        raise InputError("Imaging needs traces in time from many shots, and the shots' positions.")
    if settings.window is not None:
        raise InputError("window is for continuous records, and these are gathers. Leave it out.")
    sensors, height = Sensors.of(gathers, settings.water_depth), settings.water_depth
    if "source_depth" in gathers:
        depths = values_in_si(gathers["source_depth"], "length", "'source_depth'")
        height -= float(np.median(np.nan_to_num(depths, nan=height)))
    if not height > 0:
        raise InputError("The sources are not above the seabed. Check the water depth.")
    if (time := Axis.from_values(gathers["time"].values, "time", "s")).step < 0:
        raise InputError("The time axis runs backwards. Sort it.")
    shots = Shots.on_line(sensors, height, settings.max_offset or USUAL_MAX_OFFSET * height)
    band = measure_band(sensors, shots, time, settings)
    held = time.high - height / settings.water_velocity
    reader = GatherReader(Survey.of(sensors, settings, band, height, held, backend), shots, time)
    section = (image_by_separation if settings.method == "updown" else image_by_redatuming)(reader)
    reader.report_delay()
    return section

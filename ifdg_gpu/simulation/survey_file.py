"""A whole simulation from a TOML file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.places import naming
from ifdg_gpu.io.results import read_property
from ifdg_gpu.io.tables.config import read_toml
from ifdg_gpu.io.tables.stations import read_table
from ifdg_gpu.io.tables.toml_table import Table
from ifdg_gpu.simulation.correlations import Correlations
from ifdg_gpu.simulation.model_file import read_model
from ifdg_gpu.simulation.noise import Noise
from ifdg_gpu.simulation.shots import Shots
from ifdg_gpu.simulation.survey import check_memory, plan_survey

_KEYS = (
    "model sources receivers noise peak_frequency duration max_lag source_type components spacing "
    "sample_interval snapshots"
)
_USUAL_SNAPSHOTS = np.array([0.1, 0.25, 0.5])
"""As shares of the record."""


def read_simulation(path: Path) -> tuple[Shots | Correlations, xr.Dataset]:
    """Return the job and its Earth model. A `max_lag` asks for correlations."""
    with naming(path):
        root = Table(read_toml(path), "", _KEYS, path.parent)
        earth, is_noise = read_model(root), "max_lag" in root
        earth.encoding["inputs"] = root.files  # which grows as the rest is read
        if ("source_type" if is_noise else "noise") in root:
            raise InputError("[noise] goes with max_lag, and source_type only with shots.")
        spacing: Any = (
            "auto" if root.word("spacing", "") == "auto" else root.optional("spacing", "length")
        )
        sources, receivers = (
            _places(root.table(name, "x y depth file"), earth) for name in ("sources", "receivers")
        )
        peak = root.number("peak_frequency", "frequency")
        interval = root.optional("sample_interval", "time")
        survey = plan_survey(earth, sources, receivers, peak, spacing, interval)
        length = root.number("max_lag" if is_noise else "duration", "time")
        snapshots = (
            root.numbers("snapshots", "time") if "snapshots" in root else _USUAL_SNAPSHOTS * length
        )
        listed = root.value("components", "")
        components = (
            ",".join(map(str, listed)) if isinstance(listed, list) else str(listed)
        ) or None
        if not is_noise:
            return Shots.plan(
                survey, length, root.word("source_type", "Z"), components, snapshots
            ), earth
        noise = _noise(root.table("noise", "kind depth strength file"))
        duration = root.optional("duration", "time")
        return Correlations.plan(survey, length, noise, components, duration, snapshots), earth


def _places(table: Table, earth: xr.Dataset) -> HostArray:
    """Return every pairing of the x and the y given, or the rows of a file, with a depth."""
    if "file" in table:
        positions = read_table(table.file("file")).positions
        if positions.geographic or "x" in table or "y" in table:
            raise InputError(f"{table.name('file')} must hold x and y in the model's frame, alone.")
        places = positions.values[:, : 1 + ("y" in earth.dims)]
    else:
        axes = [table.numbers(name, "length") for name in "xy" if name == "x" or name in table]
        check_memory(1000 * math.prod(map(len, axes)))
        places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    on_seabed = table.word("depth", "seabed") == "seabed"
    return np.insert(
        places, places.shape[1], np.nan if on_seabed else table.number("depth", "length"), 1
    )


def _noise(table: Table) -> Noise:
    strength: Any = read_property(table.file("file"), "strength") if "file" in table else None
    if isinstance(table.value("strength", 0), Mapping):
        patch = table.table("strength", "x y radius")
        x0 = patch.number("x", "length")
        y0 = patch.optional("y", "length")
        radius = patch.number("radius", "length")

        def strength(x: HostArray, y: HostArray) -> HostArray:
            return np.asarray(
                np.exp(-0.5 * ((x - x0) ** 2 + (0 if y0 is None else y - y0) ** 2) / radius**2)
            )

    elif "strength" in table:
        strength = table.number("strength", None)
    return Noise(table.word("kind", "pressure"), table.number("depth", "length", 0.0), strength)

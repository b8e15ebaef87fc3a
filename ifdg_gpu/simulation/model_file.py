"""The table [model] of a simulation's TOML file."""

import math

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, values_in_si
from ifdg_gpu.io.results import open_earth, read_property
from ifdg_gpu.io.tables.toml_table import Table
from ifdg_gpu.simulation.builders import (
    SALT,
    WATER,
    Elastic,
    Hill,
    Layer,
    Salt,
    Seabed,
    build_earth,
)
from ifdg_gpu.simulation.survey import check_memory

_ELASTIC: dict[str, Quantity] = {"vp": "velocity", "vs": "velocity", "density": "density"}
_LAYER_KEYS = "top vp vs density vp_gradient vs_gradient density_gradient"
_MODEL_KEYS = (
    "file x y depth spacing water_depth bathymetry slope_x slope_y water_velocity water_density "
    "layer hill salt"
)
_BYTES_TO_BUILD_A_CELL = 40


def read_model(root: Table) -> xr.Dataset:
    model = root.table("model", _MODEL_KEYS)
    if "file" in model:
        if len(model) > 1:
            raise InputError("a model from a file takes no other settings. Remove them.")
        return open_earth(model.file("file"))
    axes = _axes(model)
    hills = [_hill(table) for table in model.tables("hill", "x y radius height")]
    slope = model.number("slope_x", None, 0.0), model.number("slope_y", None, 0.0)
    salt_keys = "x y top base radius base_radius vp vs density"
    salt = [_salt(table, axes["depth"][-1]) for table in model.tables("salt", salt_keys)]
    water = (
        model.number("water_velocity", "velocity", WATER[0]),
        0.0,
        model.number("water_density", "density", WATER[2]),
    )
    return build_earth(
        axes, Seabed(_water_depth(model, axes), slope, hills), _layers(model), salt, water
    )


def _axes(model: Table) -> dict[str, HostArray]:
    step = positive(model.number("spacing", "length"), "model.spacing", "m")
    ends = {"depth": np.array([step / 2, model.number("depth", "length")])}
    ends |= {name: model.numbers(name, "length") for name in "yx" if name == "x" or name in model}
    for name, pair in ends.items():
        if pair.shape != (2,) or not pair[1] >= pair[0] + step:
            raise InputError(
                f"model.{name} must span more than a spacing; give x and y as [from, to]."
            )
    counts = {name: int((high - low) / step + 1e-9) + 1 for name, (low, high) in ends.items()}
    check_memory(_BYTES_TO_BUILD_A_CELL * math.prod(counts.values()))
    return {name: ends[name][0] + step * np.arange(count) for name, count in counts.items()}


def _water_depth(model: Table, axes: dict[str, HostArray]) -> float | HostArray:
    if ("water_depth" in model) == ("bathymetry" in model):
        raise InputError("give one of model.water_depth and the file model.bathymetry.")
    if "water_depth" in model:
        depth = np.array(model.number("water_depth", "length"))
    else:
        nodes = {"y": axes.get("y", np.zeros(1)), "x": axes["x"]}
        columns = Columns.of(xr.DataArray(np.nan, nodes, tuple(nodes)))
        image = read_property(model.file("bathymetry"), "water_depth")
        image = image.copy(data=values_in_si(image, "length", "The bathymetry"))
        depth = columns.interpolated(image, "The bathymetry").reshape(columns.shape)
    if not (depth >= 0).all():
        raise InputError("the water depth must be 0 m or more, and known all over the model.")
    return depth


def _elastic(table: Table, defaults: tuple[float | None, ...]) -> Elastic:
    pairs = zip(_ELASTIC.items(), defaults, strict=True)
    vp, vs, density = (table.number(name, quantity, usual) for (name, quantity), usual in pairs)
    return vp, vs, density


def _layers(model: Table) -> list[Layer]:
    """A value that is left out carries on from the bottom of the layer above."""
    layers: list[Layer] = []
    for table in model.tables("layer", _LAYER_KEYS):
        top, reached = table.number("top", "length", None if layers else 0.0), (None,) * 3
        if top <= layers[-1].top if layers else top != 0:
            raise InputError("the tops of the layers must rise from 0, which is the seabed.")
        if layers:
            above = layers[-1]
            reached = tuple(np.add(above.values, np.multiply(above.gradients, top - above.top)))
        a, b, c = (table.number(f"{name}_gradient", None, 0.0) for name in _ELASTIC)
        layers.append(Layer(top, _elastic(table, reached), (a, b, c)))
    if not layers:
        raise InputError("the model has no solid. Add a [[model.layer]] with vp, vs and density.")
    return layers


def _place(table: Table) -> tuple[float, float]:
    return table.number("x", "length"), table.number("y", "length", 0.0)


def _hill(table: Table) -> Hill:
    radius = positive(table.number("radius", "length"), table.name("radius"), "m")
    return Hill(*_place(table), radius, table.number("height", "length"))


def _salt(table: Table, bottom: float) -> Salt:
    radius = positive(table.number("radius", "length"), table.name("radius"), "m")
    top, base = table.number("top", "length"), table.number("base", "length", bottom)
    if not top < base:
        raise InputError("a salt body's top must be above its base, and the model's.")
    return Salt(
        *_place(table),
        top,
        base,
        radius,
        table.number("base_radius", "length", radius),
        _elastic(table, SALT),
    )

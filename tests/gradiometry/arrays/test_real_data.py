"""Plates (Lugovtsova et al. 2019) and an earthquake, against velocities published with them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ifdg_gpu import phase_velocity
from tests.support.wavefields import dataset


def plate_velocity(path):
    scan = np.load(path)
    field, frequency = scan["field"][None, ..., None], [float(scan["frequency"])]
    return phase_velocity(dataset(field, scan["x"], scan["y"], frequency=frequency)).phase_velocity


def test_simulated_steel(public_data):
    velocity = plate_velocity(public_data / "lamb-plate/simulated_steel.npz")
    thinned = (abs(velocity.x - 0.10) < 0.02) & (abs(velocity.y - 0.15) < 0.02)
    assert float(velocity.where(thinned).median()) == pytest.approx(1178, rel=0.03)
    assert float(velocity.where(~thinned).median()) == pytest.approx(1571, rel=0.03)


@pytest.mark.filterwarnings("ignore:.*See node_status")  # the scan has some dropouts
def test_measured_aluminium(public_data):
    velocity = plate_velocity(public_data / "lamb-plate/measured_aluminium.npz")
    assert velocity.notnull().mean() > 0.5
    assert float(velocity.median()) == pytest.approx(1454, rel=0.05)


def test_sichuan_earthquake(public_data, ifdg, tmp_path):
    """SAC files that each start at their own time, against a map from some 400 earthquakes."""
    ifdg("run", public_data / "sichuan-quake/sac", "-o", tmp_path / "cube.zarr")
    cube, periods = xr.open_zarr(tmp_path / "cube.zarr").load(), [50, 40, 30, 25, 20]
    assert cube.frequency[0] <= 1 / 50 < 1 / 20 <= cube.frequency[-1]
    published = pd.read_csv(public_data / "sichuan-quake/published.csv", index_col="station")
    correlations = []
    for period in periods:
        found = cube.phase_velocity.sel(frequency=1 / period, method="nearest").to_series()
        assert found.notna().mean() >= 0.85
        assert abs((found / published[f"{period}s"]).median() - 1) <= 0.045
        correlations.append(found.corr(published[f"{period}s"]))
    assert np.mean(correlations) > 0.72

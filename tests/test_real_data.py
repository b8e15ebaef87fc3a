"""Guided waves in plates (Lugovtsova et al. 2019), against the velocities published with them."""

import numpy as np
import pytest

from ifdg_gpu import phase_velocity
from tests.wavefields import dataset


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

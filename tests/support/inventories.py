"""Station metadata through ObsPy, at 45 N and 9 E unless said otherwise."""

import numpy as np
from obspy.core.inventory import (
    Channel,
    InstrumentSensitivity,
    Inventory,
    Network,
    Response,
    Station,
)

from tests.support.format_files import START


def sensitivity(value, unit="M/S"):
    return Response(instrument_sensitivity=InstrumentSensitivity(value, 1, unit, "COUNTS"))


def geophone_poles(corner):
    return 2 * np.pi * corner * (-0.707 + np.array([1j, -1j]) * np.sqrt(1 - 0.707**2))


def geophone_response(corner, hertz):
    """With a gain of 1 at 20 Hz."""
    s = 2j * np.pi * np.append(hertz, 20)
    values = s**2 / np.prod(s[:, None] - geophone_poles(corner), axis=1)
    return values[:-1] / abs(values[-1])


def geophone(corner, gain=1000.0):
    at_20 = abs((s := 40j * np.pi) ** 2 / np.prod(s - geophone_poles(corner)))
    return Response.from_paz(
        [0j, 0j],
        list(geophone_poles(corner)),
        gain,
        20,
        "M/S",
        "COUNTS",
        20,
        normalization_factor=1 / at_20,
    )


def epoch(start, end):
    """From seconds after START."""
    times = {"start_date": start, "end_date": end}
    return {name: START + time for name, time in times.items() if time is not None}


def channel(code, azimuth, dip, latitude=45, longitude=9, start=None, end=None, response=None):
    location, _, code = code.rpartition(".")
    direction = {"azimuth": azimuth, "dip": dip, "response": response}
    return Channel(code, location, latitude, longitude, 0, 0, **direction, **epoch(start, end))


def inventory(stations):
    """Each is where its first channel is. A list of pairs may name one station twice."""
    pairs = stations.items() if isinstance(stations, dict) else stations
    listed = [
        Station(name, own[0].latitude, own[0].longitude, 0, own) if isinstance(own, list) else own
        for name, own in pairs
    ]
    return Inventory([Network("XX", listed)])

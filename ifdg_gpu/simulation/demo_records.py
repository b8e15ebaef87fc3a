"""The demo's raw data: noise at nodes, with some faults of a real survey, and air-gun shots."""

import numpy as np
import xarray as xr

from ifdg_gpu.io.files.places import Place
from ifdg_gpu.io.files.staging import write_file
from ifdg_gpu.simulation import air_gun
from ifdg_gpu.simulation.noise_records import NoiseSurvey

SURVEY = NoiseSurvey(side=12, anomaly=0.06)
_SECONDS = 6 * 3600
_REVERSED, _DEAF, _STOPS_EARLY = 40, 105, 77
_SURVEY_FILE = f"""records = "records"
stations = "stations.csv"
water_depth = "{SURVEY.water_depth:g}m"
"""


def files_of_survey(folder: Place) -> list[Place]:
    records = (SURVEY.record_file(folder / "records", n) for n in range(len(SURVEY.names)))
    return [folder / "survey.toml", folder / "stations.csv", *records]


def write_survey(folder: Place) -> None:
    samples = list(SURVEY.samples(_SECONDS))
    samples[_REVERSED] = -samples[_REVERSED]
    samples[_DEAF] = np.random.default_rng(0).permutation(samples[_DEAF])
    samples[_STOPS_EARLY] = samples[_STOPS_EARLY][: 2 * len(samples[0]) // 3]
    SURVEY.write_records(folder / "records", samples)
    write_file(folder / "stations.csv", SURVEY.station_table().encode())
    write_file(folder / "survey.toml", _SURVEY_FILE.encode())


def demo_shots() -> xr.Dataset:
    return air_gun.shots(25.0 * np.arange(6), 25.0 * np.arange(-40, 46))

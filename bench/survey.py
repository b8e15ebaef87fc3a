"""`ifdg process` on simulated records: its errors, and the time of a first and of later runs.

python -m bench.survey
"""

import subprocess
import sys
import time

import numpy as np
import xarray as xr

from bench.harness import scratch, start
from ifdg_gpu.gradiometry.halves import agreement
from ifdg_gpu.simulation.noise_records import NoiseSurvey

BELOW_SEABED = np.arange(150, 1301, 50)


def process(file):
    began = time.perf_counter()
    command = [sys.executable, "-m", "ifdg_gpu", "process", str(file)]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def scores(folder, survey):
    names = "earth", "cube", "halves/first_half", "halves/second_half"
    earth, *cubes = (xr.load_dataset(folder / f"{name}.zarr", engine="zarr") for name in names)
    vs = earth.vs.interp(depth=survey.water_depth + BELOW_SEABED).median("station")
    error = 100 * (vs.values / survey.shear_velocity(BELOW_SEABED) - 1)
    return f"vs {error.min():+.1f} to {error.max():+.1f} %, halves {agreement(*cubes).ratio:.2f}"


def main():
    arguments = start(__doc__, side=16, hours=12)
    for seed, hiss in enumerate([0.3, 1, 2]):
        survey = NoiseSurvey(arguments.side, hiss=hiss, seed=seed + 2)
        with scratch(arguments.scratch, 1e9) as folder:
            survey.write_records(folder / "records", survey.samples(3600 * arguments.hours))
            (folder / "stations.csv").write_text(survey.station_table())
            file = folder / "survey.toml"
            file.write_text('records = "records"\nstations = "stations.csv"\nwater_depth = "700m"')
            first, second = process(file), process(file)
            print(
                f"Own noise {hiss}: {first:.0f} s, and {second / first:.2f} of that again;", end=" "
            )
            print(scores(folder / "results", survey), flush=True)


if __name__ == "__main__":
    main()

"""Record what a release offers and writes: python -m tests.promises.record_release NAME.

Run it in a checkout of that release. Never rewrite a record.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import ifdg_gpu

HERE = Path(__file__).resolve().parent
LINE = {"peak_frequency": 0.1, "stages": [{"fmax": 0.2, "iterations": 2}]}
COMMANDS = {
    "run": "run long.zarr --frequencies 0.4 --checkpoint-every 0",
    "import": "import long.zarr --fmax 0.6",
    "correlate": "correlate records --stations stations.csv --max-lag 2s --window 10s "
    "--checkpoint-every 0",
    "tomography": "tomography start.nc line.zarr --peak-frequency 0.1 --stages 0.2,0.2",
}


def write_inputs():
    """Write the input of the COMMANDS into the current folder."""
    from tests.support import format_files, wavefields

    gathers = wavefields.correlations((16, 16), 24, spacing=300.0, max_lag=14)
    ifdg_gpu.save_gathers(gathers, "long.zarr")
    noise = np.random.default_rng(0).standard_normal((3, 600_000), np.float32)
    traces = [(f"N{n}", "BHZ", trace, 10, 0) for n, trace in enumerate(noise)]
    format_files.miniseed(Path("records"), *traces)
    format_files.station_table(Path(), {f"N{n}": (100 * n, 70 * n * n) for n in range(3)})
    depth = np.arange(300.0, 4400, 600)
    values = {"vp": (1500, 2500), "vs": (0, 1100), "density": (1000, 2200)}
    layers = {name: ("depth", np.where(depth < 600, *two) * 1.0) for name, two in values.items()}
    start = xr.Dataset(layers, {"depth": depth}).expand_dims(x=np.arange(0, 9001.0, 600), axis=1)
    start.to_netcdf("start.nc", engine="h5netcdf")
    ends = {"sources": [(0, np.nan)], "receivers": [(9e3, np.nan)]}
    line = ifdg_gpu.simulate_shots(
        start.assign(vs=0.97 * start.vs), **ends, peak_frequency=0.1, duration=30
    )
    ifdg_gpu.save_gathers(line, "line.zarr")


def _ifdg(line):
    return subprocess.Popen([sys.executable, "-m", "ifdg_gpu", *line.split()])


def _write_stores():
    from ifdg_gpu.simulation import air_gun
    from tests.support import air_gun_surveys, wavefields

    gathers = wavefields.correlations((14, 14), 2, spacing=250.0, step=0.5, max_lag=14)
    ifdg_gpu.save_gathers(gathers, "kept/gathers.zarr")
    air_gun_surveys.write_receiver_gathers(
        air_gun.shots(25.0 * np.arange(3), 25.0 * np.arange(-30, 33)), Path("obs")
    )
    Path("vp.csv").write_text("thickness,vp\n85,1550\n65,1600\n,1750\n")
    for line in (
        "run long.zarr -o kept/cube.zarr --frequencies 0.4,0.5,0.6,0.7 --radius auto",
        "invert kept/cube.zarr -o kept/earth.zarr --water-depth 800 --stride 4 --depths 0:2000:200",
        f"{COMMANDS['tomography']} -o kept/tomography.zarr",
        "reflect obs -o kept/reflectivity.zarr --water-depth 900 --layers vp.csv",
    ):
        assert _ifdg(line).wait() == 0
    ifdg_gpu.adjoint_tomography("start.nc", "line.zarr", **LINE, checkpoint="kept/steps")
    for name, line in COMMANDS.items():
        partial = Path(f"kept/{name}-again.zarr.partial")
        mark = "staging/new/amplitude/c/0" if name == "import" else "checkpoint/manifest.json"
        process = _ifdg(f"{line} -o kept/{name}-again.zarr")
        while not (partial / mark).exists():
            assert process.poll() is None
            time.sleep(0.001)
        process.send_signal(signal.SIGKILL)
        process.wait()


if __name__ == "__main__":
    from tests.promises.surface import surface

    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in surface().items())
    (HERE / f"releases/{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs()
        _write_stores()
        shutil.make_archive(str(HERE / "releases" / sys.argv[1]), "xztar", "kept")

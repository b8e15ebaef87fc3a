"""Dask, on loopback."""

import logging
import os
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import distributed
import pytest
import xarray as xr

from ifdg_gpu import InputError, open_gathers, phase_velocity
from ifdg_gpu.execution import cluster as clusters
from ifdg_gpu.io.files.snapshots import Snapshots
from tests.support.batch_runs import (
    FIRST_STACK,
    SETTINGS,
    assert_same_to_1e_6,
    command,
    events,
    start,
)
from tests.support.wavefields import BAND

pytestmark = pytest.mark.filterwarnings("ignore::ifdg_gpu.DataWarning")


def test_same_cube_whoever_does_the_work(long_survey, client):
    gathers, expected = long_survey
    found = phase_velocity(gathers, client=client, backend="cpu", **SETTINGS)
    assert_same_to_1e_6(found, expected)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with distributed.Client(threads_per_worker=3, n_workers=1, **options) as other:
        again = phase_velocity(gathers, client=other, backend="cpu", **SETTINGS)
    xr.testing.assert_equal(again, found)


@pytest.mark.parametrize("hold", [xr.Dataset.load, xr.Dataset.chunk], ids=["NumPy", "Dask"])
def test_datasets_and_both_sides(store, client, hold):
    settings = {"frequencies": BAND, "side": "both", "backend": "cpu"}
    gathers = hold(open_gathers(store).isel(source=[2, 0]))
    assert_same_to_1e_6(
        phase_velocity(gathers, client=client, **settings), phase_velocity(gathers, **settings)
    )


def test_worker_that_is_killed(long_survey, client):
    gathers, expected = long_survey
    before = client.run(os.getpid)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(phase_velocity, gathers, client=client, backend="cpu", **SETTINGS)
        while not (holders := [worker for worker, keys in client.has_what().items() if keys]):
            assert not run.done()
            time.sleep(0.005)
        os.kill(before[holders[0]], signal.SIGKILL)
        assert not run.done()
        assert_same_to_1e_6(run.result(), expected)
    client.wait_for_workers(2)
    assert client.run(os.getpid) != before


def test_scheduler_flag_and_resuming(long_survey, client, ifdg, tmp_path, monkeypatch):
    save, output = Snapshots.save, tmp_path / "cube.zarr"
    arguments = command(long_survey[0], output, "--scheduler", client.scheduler.address)
    with monkeypatch.context() as patch:
        patch.setattr(Snapshots, "save", lambda *a: (save(*a), signal.raise_signal(signal.SIGTERM)))
        ifdg(*arguments, status=143)
    assert events(ifdg(*arguments).err)["resume"]["done"] == pytest.approx(5 / 24 * FIRST_STACK)
    assert_same_to_1e_6(output, long_survey[1])


def test_workers_flag(long_survey, tmp_path):
    with start(command(long_survey[0], tmp_path / "cube.zarr", "--workers", "2")) as process:
        assert "on Dask workers" in events(process.stderr.read())["plan"]["message"]
    assert process.returncode == 0
    assert_same_to_1e_6(tmp_path / "cube.zarr", long_survey[1])


def test_error_on_a_worker_reaches_the_user(store, client, monkeypatch):
    client.run(lambda: sys.modules.update(cupy=None))
    with pytest.raises(InputError, match="Cannot use CUDA: CuPy is not installed"):
        phase_velocity(store, frequencies=BAND, client=client, backend="cuda")


def test_mistakes(store, ifdg, tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "_SECONDS_TO_CONNECT", 0.3)
    run = ("run", store, "-o", tmp_path / "cube.zarr")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*deaf.getsockname())
        assert "Cannot reach" in ifdg(*run, "--scheduler", address, status=2).err
        assert "not both" in ifdg(*run, "--scheduler", address, "--workers", 2, status=2).err
    assert "give 1 to" in ifdg(*run, "--workers", 0, status=2).err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "pip install 'ifdg-gpu[dask]'" in ifdg(*run, "--workers", 2, status=2).err
    assert not any(tmp_path.iterdir())


def test_dask_cuda_starts_the_workers_where_there_are_gpus(monkeypatch):
    asked = []

    def cuda_cluster(**options):
        asked.append(options)
        plain = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        return distributed.LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **plain)

    two_gpus = SimpleNamespace(get_n_gpus=lambda: 2)
    mock = SimpleNamespace(LocalCUDACluster=cuda_cluster, utils=two_gpus)
    monkeypatch.setitem(sys.modules, "dask_cuda", mock)
    with clusters.local_cluster(2, "cuda") as (_, backend):
        assert (backend, asked[0]["n_workers"], asked[0]["threads_per_worker"]) == ("cuda", 2, 1)
    with pytest.raises(InputError, match="there are 2 GPU"), clusters.local_cluster(3, "cuda"):
        pass

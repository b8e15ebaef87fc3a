import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from ifdg_gpu import DataWarning, phase_velocity, save_gathers
from ifdg_gpu.backend.devices import CudaUnusableError, device_count
from ifdg_gpu.cli import main
from ifdg_gpu.execution.cluster import local_cluster
from tests.support import cuda_stand_in
from tests.support.batch_runs import SETTINGS
from tests.support.wavefields import BAND, correlations, with_noise

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=8,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

# With so many modules loaded, the usual pace of collections takes a large share of the run.
gc.set_threshold(100_000, 20, 100)

SLOWEST = "docs every_command cuda_pipeline resume node_surveys tomography cluster invariance"


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker is left alone with one at the end."""
    rank = {f"test_{name}.py": place for place, name in enumerate(SLOWEST.split())}
    items.sort(key=lambda item: rank.get(item.path.name, len(rank)))


@pytest.fixture(scope="session")
def gathers():
    """Three slightly noisy gathers of 64 x 72 nodes. Tests must not change them."""
    dataset = with_noise(correlations(), 0.01)
    dataset.amplitude.values.flags.writeable = False
    return dataset


@pytest.fixture(scope="session")
def cube(gathers):
    return phase_velocity(gathers, frequencies=BAND, backend="cpu")


@pytest.fixture(scope="session")
def store(gathers, tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "gathers.zarr"
    save_gathers(gathers, path)
    return path


@pytest.fixture(scope="session")
def cube_of_store(store):
    """It differs from `cube` by rounding, because other blocks of traces are summed."""
    return phase_velocity(store, frequencies=BAND, backend="cpu")


@pytest.fixture(scope="session")
def public_data():
    if not os.environ.get("IFDG_TEST_DATA"):
        pytest.skip("IFDG_TEST_DATA does not name the folder of public data")
    return Path(os.environ["IFDG_TEST_DATA"])


@pytest.fixture
def ifdg(capsys):
    """Run a command in this process, and return its stdout and stderr."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert exit.value.code == status, output.err
        return output

    return run


@pytest.fixture(autouse=True)
def _no_gpu_unless_asked_for(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


@pytest.fixture
def stand_in(monkeypatch, tmp_path_factory):
    """The state of an emulated GPU, which stands in for CuPy during the test."""
    if shutil.which("g++") is None:
        pytest.skip("emulating CUDA needs g++")
    own = tmp_path_factory.getbasetemp()
    cuda_stand_in.emulator.use_folder(own.parent if "PYTEST_XDIST_WORKER" in os.environ else own)
    return cuda_stand_in.install(monkeypatch)


@pytest.fixture(params=["emulated", "real"])
def cupy(request, monkeypatch):
    """Runs a test on the stand-in, and again on a real GPU."""
    if request.param == "emulated":
        request.getfixturevalue("stand_in")
    else:
        monkeypatch.setitem(sys.modules, "cupy", cuda_stand_in.REAL.get("cupy"))
        try:
            device_count()
        except CudaUnusableError:
            pytest.skip("there is no real GPU")
    return sys.modules["cupy"]


@pytest.fixture(scope="session")
def long_survey(tmp_path_factory):
    """A store of 24 gathers, some damaged, and its cube from a run in one go."""
    gathers = with_noise(correlations((48, 52), 24, max_lag=25), 0.01)
    gathers.amplitude[1] = 0
    gathers.amplitude[2, 40, 3] = gathers.amplitude[20, 5, 45] = 0
    path = tmp_path_factory.mktemp("stores") / "long.zarr"
    save_gathers(gathers, path)
    with pytest.warns(DataWarning):
        return path, phase_velocity(path, backend="cpu", **SETTINGS)


@pytest.fixture(scope="session")
def client():
    """Of two Dask workers on loopback."""
    with local_cluster(2, "cpu") as (client, _):
        yield client

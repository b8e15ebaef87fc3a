import gc
import os
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

from ifdg_gpu import DataWarning, phase_velocity, save_gathers
from ifdg_gpu.backend.devices import CudaUnusableError, device_count
from ifdg_gpu.cli import main
from ifdg_gpu.execution.cluster import local_cluster
from tests.support.batch_runs import SETTINGS
from tests.support.wavefields import BAND, correlations, with_noise

CUPY = import_module("cupy") if find_spec("cupy") else None
xr.Variable("x", [0]).to_numpy()  # xarray looks for CuPy only once
sys.modules["cupy"] = None  # no GPU, unless a test asks for one
sys.modules.pop("cupy.testing", None)  # which would load, and fail, when Hypothesis looks at it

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

SLOWEST = (
    "docs process every_command cuda_pipeline resume node_surveys tomography cluster invariance"
)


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


@pytest.fixture
def cupy(driver, monkeypatch):
    """CuPy, on a real GPU if there is one, and else with a CPU in its place."""
    monkeypatch.setitem(sys.modules, "cupy", CUPY)
    try:
        device_count()
    except CudaUnusableError:
        pytest.skip("this needs a GPU, or the extra test-cuda and g++")
    yield CUPY
    gc.collect(1)
    CUPY.cuda.Device().synchronize()
    CUPY.get_default_memory_pool().free_all_blocks()


@pytest.fixture
def gpu(cupy, driver):
    """What the CPU in the place of a GPU has been asked for, and its capacity."""
    if driver is None:
        pytest.skip("a real GPU keeps no count")
    driver.reset()
    yield driver
    driver.reset()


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

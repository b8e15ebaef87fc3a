import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from ifdg_gpu import phase_velocity, save_gathers
from ifdg_gpu.cli import main
from tests.wavefields import BAND, correlations, with_noise

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=8,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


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

"""What has to happen before the tests import anything that imports CuPy, as Zarr does."""

import pytest

from tests.support.gpu import host

DRIVER = host.install()


@pytest.fixture(scope="session")
def driver():
    """Of the CPU that stands in for a GPU; None if there is a real one, or no CuPy."""
    return DRIVER

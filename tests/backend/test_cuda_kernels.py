"""The .cu sources, launched by the product, against the NumPy oracles."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ifdg_gpu.backend.cuda import launch as cuda_launch
from ifdg_gpu.backend.cuda.device import CudaBackend
from ifdg_gpu.backend.loops.median import nan_median
from tests.backend.kernel_checks import KernelChecks, noise
from tests.support.gpu.sanitizer import KernelError, SanitizedBackend


@pytest.fixture
def backend(cupy):
    backend = CudaBackend(cupy, 0)
    with backend.session():
        yield backend


class TestThroughCupy(KernelChecks):
    pass


@pytest.mark.skipif(not shutil.which("g++"), reason="the sanitizer needs g++")
class TestUnderTheSanitizer(KernelChecks):
    @pytest.fixture
    def backend(self):
        return SanitizedBackend()


class TestMoreWorkThanTheGridHolds(KernelChecks):
    @pytest.fixture(autouse=True)
    def _short_grid(self, monkeypatch):
        monkeypatch.setattr(cuda_launch, "MOST_BLOCKS", (2**31 - 1, 2))


@pytest.mark.parametrize(
    "view",
    [lambda a: a.real, lambda a: a.imag[::2, 3:], lambda a: a.real.T, lambda a: a.real[::-1]],
)
@pytest.mark.parametrize("size", [3, np.int64(3), np.uint8(3)])
def test_views_and_scalars_act_like_contiguous_copies(backend, view, size):
    values = noise(12, 40, dtype=np.complex64)
    expected = nan_median(backend, backend.upload(view(values)), 3)
    found = nan_median(backend, view(backend.upload(values)), size)
    assert_array_equal(backend.download(found), backend.download(expected))


def test_host_arrays_and_other_types_are_refused(backend):
    for image in (noise(5, 5), backend.upload(np.ones((5, 5)))):
        with pytest.raises(TypeError, match="device array of float32"):
            nan_median(backend, image, 3)


def test_no_work_launches_nothing(backend, gpu):
    assert nan_median(backend, backend.upload(noise(0, 5)), 3).shape == (0, 5)
    assert not gpu.launches


@pytest.mark.skipif(not shutil.which("g++"), reason="the sanitizer needs g++")
class TestPlantedFaults:
    """The checks above must fail when a kernel or a launch is wrong."""

    @pytest.fixture
    def check_median(self, monkeypatch):
        def check(old="", new=""):
            source = cuda_launch.kernel_sources()["nan_median"]
            assert old in source
            planted = source.replace(old, new, 1)
            monkeypatch.setitem(cuda_launch.kernel_sources(), "nan_median", planted)
            KernelChecks().test_nan_median(SanitizedBackend(), 19, 45, 15)

        return check

    def test_overrun_of_global_memory(self, check_median):
        with pytest.raises(KernelError, match="heap-buffer-overflow"):
            check_median("top + ty < ny", "top + ty <= ny")

    def test_overrun_of_shared_memory(self, check_median):
        with pytest.raises(KernelError, match=r"out of bounds|global-buffer-overflow"):
            check_median("LARGEST_SIZE = 15", "LARGEST_SIZE = 13")

    def test_missing_barrier(self, check_median):
        with pytest.raises(AssertionError, match="Not equal"):
            check_median("__syncthreads();", "")

    def test_divergent_barrier(self, check_median):
        with pytest.raises(KernelError, match="divergent"):
            check_median("__syncthreads();", "if (tx < 7) __syncthreads();")

    def test_wrong_scalar_type(self, check_median, monkeypatch):
        monkeypatch.setattr(cuda_launch.Launcher, "_as_declared", lambda self, _, value: value)
        with pytest.raises(KernelError, match="wrong type"):
            check_median()

import pytest

from ifdg_gpu.backend.cpu import CpuBackend
from tests.kernel_checks import KernelChecks


class TestCpu(KernelChecks):
    @pytest.fixture
    def backend(self):
        return CpuBackend()

import pytest

from ifdg_gpu.backend.cpu.device import CpuBackend
from tests.backend.kernel_checks import KernelChecks


class TestCpu(KernelChecks):
    @pytest.fixture
    def backend(self):
        return CpuBackend()

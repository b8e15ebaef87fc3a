"""Which parts of CUDA are installed, and whether each GPU computes correctly."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module

from ifdg_gpu.backend import self_check
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.cuda.device import CudaBackend
from ifdg_gpu.backend.devices import CudaUnusableError, device_count, failing_as, load_cupy
from ifdg_gpu.datasets.units import format_size


def describe_cuda() -> dict[str, str]:
    try:
        cupy = load_cupy()
    except CudaUnusableError as error:
        return {"GPUs": f"none usable: {error}"}
    facts = {"CuPy": str(cupy.__version__)}
    pathfinder = partial(import_module, "cuda.pathfinder")
    probes: dict[str, Callable[[], object]] = {
        "CUDA driver": lambda: cupy.cuda.runtime.driverGetVersion(),
        "CUDA runtime": lambda: cupy.cuda.runtime.runtimeGetVersion(),
        "NVRTC": lambda: ".".join(map(str, cupy.cuda.nvrtc.getVersion())),
        "cuFFT": lambda: cupy.cuda.cufft.getVersion(),
        "cuBLAS": lambda: pathfinder().load_nvidia_dynamic_lib("cublas").abs_path or "found",
    }
    for title, probe in probes.items():
        try:
            with failing_as("missing"):
                facts[title] = str(probe() or "missing")
        except CudaUnusableError as error:
            facts[title] = str(error)[:120]
    try:
        facts["GPUs"] = str(device_count())
    except CudaUnusableError as error:
        facts["GPUs"] = f"none usable: {error}"
    return facts


def check_devices() -> Iterator[tuple[str, list[self_check.Comparison] | str]]:
    """Yield a title for each GPU, with its comparisons or the reason why there are none."""
    try:
        count = device_count()
    except CudaUnusableError:
        return
    for device in range(count):
        title = f"GPU {device}"
        try:
            with failing_as("it fails on first use"):
                backend = CudaBackend(load_cupy(), device)
                title += f": {backend.describe()}, {format_size(backend.free_device_memory())} free"
                side = self_check.FULL_SIDE
                results = self_check.compare_backends(backend, CpuBackend(), side, timed=True)
        except CudaUnusableError as error:
            yield title, str(error)
        else:
            yield title, results

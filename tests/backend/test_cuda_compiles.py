"""NVRTC, which CuPy compiles with, builds every kernel for each generation of GPU."""

import re
from functools import cache

import pytest

from ifdg_gpu.backend.cuda.launch import COMPILER_OPTIONS, kernel_sources, parameters_of

nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="NVRTC comes with the extra test-cuda")

# Offsets and roots need it. Anywhere else it would be a slip, and slow on most cards.
DOUBLE_PRECISION = {"add_window_spectra", "shift_phase", "count_traces"}
DOUBLE_PRECISION |= {"mode_counts", "modal_roots", "modal_sensitivities"}


@cache
def compile_kernels(source, architecture):
    """Return the log and the PTX."""
    options = [*COMPILER_OPTIONS, f"-arch=sm_{architecture}", "-ftz=true", "--ptxas-options=-v"]
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    ptx = b" " * nvrtc.nvrtcGetPTXSize(program)[1]
    nvrtc.nvrtcGetPTX(program, ptx)
    return log.decode(), ptx.decode()


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("name", kernel_sources())
def test_no_spills_and_no_atomics(name, architecture):
    log, ptx = compile_kernels(kernel_sources()[name], architecture)
    usage = re.search(rf"Function properties for {name}\n(.*)", log)[1]
    assert "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in usage
    assert re.search(r"[1-9]\d* bytes", usage) is None
    assert "warning" not in log
    assert not re.search(r"\b(atom|red)\.", ptx)
    body = re.search(rf"\.entry {name}\(.*?\n}}", ptx, re.S)[0]
    assert (".f64" in body) == (name in DOUBLE_PRECISION)


@pytest.mark.parametrize("name", kernel_sources())
def test_launcher_passes_what_the_compiler_expects(name):
    _, ptx = compile_kernels(kernel_sources()[name], 80)
    entry = re.search(rf"\.entry {name}\((.*?)\)", ptx, re.S)[1]
    kinds = {"int64": "u64", "int32": "u32", "float32": "f32", "float64": "f64"}
    passed = ["u64" if p.is_array else kinds[p.dtype.__name__] for p in parameters_of(name)]
    assert re.findall(r"\.param \.(\w+)", entry) == passed

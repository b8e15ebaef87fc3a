"""Whole runs on the CUDA backend: on a GPU if there is one, and else with a CPU in its place."""

import json
import re
import sys
import warnings
from functools import wraps

import numpy as np
import pytest
import xarray as xr

from bench import gpu as gpu_benchmark
from ifdg_gpu import (
    DataWarning,
    Fan,
    InputError,
    Torus,
    beamform,
    noise_phase_velocity,
    phase_velocity,
)
from ifdg_gpu.backend import devices, select_backend, self_check
from ifdg_gpu.backend.cuda import launch as cuda_launch
from ifdg_gpu.backend.cuda.device import CudaBackend
from ifdg_gpu.backend.loops.median import nan_median
from ifdg_gpu.datasets.gathers import standardise_gathers
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.plan import make_plan
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.simulation import trial
from tests.support import wavefields as waves
from tests.support.compare import assert_same_cube
from tests.support.field_arrays import plane_wave_spectra, random_noise, scattered, with_faults
from tests.support.paper_reference import paper_workflow
from tests.support.wavefields import BAND

TORUS = Torus(830, 830, 3, -3, 2)
GIVEN = {"frequencies": BAND, "torus": TORUS}
SPECTRAL = {"method": "spectral", "side": "causal"}


def kernels_in(*files):
    texts = "".join((cuda_launch.KERNEL_FOLDER / f"{name}.cu").read_text() for name in files)
    return set(re.findall(r"__global__ void (\w+)", texts))


@pytest.fixture(scope="module")
def small():
    sources = np.array([[-4e3, 0], [9e3, 3e3], [2e3, -5e3]])
    return waves.with_noise(waves.correlations((30, 37), sources, max_lag=25), 0.002)


def test_robust_preset_from_a_store(cupy, store, cube):
    found = phase_velocity(store, frequencies=BAND)
    assert found.backend == "cuda"
    assert abs(waves.relative_error(found)).median() < 2e-3
    assert_same_cube(found, cube)


def test_paper_preset_on_fine_lags(cupy):
    gathers = waves.correlations((20, 24), np.array([[-4e3, 1e3]]), step=0.01, max_lag=18)
    frequencies = np.linspace(0.4, 0.8, 24)
    found = phase_velocity(gathers, frequencies=frequencies, torus=TORUS, preset="paper")
    expected, _ = paper_workflow(gathers, frequencies, TORUS)
    assert found.backend == "cuda"
    assert np.isclose(found.phase_velocity, expected, rtol=1e-4, equal_nan=True).mean() > 0.995


def with_overtone(_):
    layout = (24, 24), 4, 400.0
    return waves.correlations(*layout) + 0.4 * waves.correlations(*layout, velocity=higher_mode)


def higher_mode(frequency):
    return 1.6 * waves.scholte_velocity(frequency)


def as_spectra(gathers):
    kernel = np.exp(-2j * np.pi * gathers.time * xr.DataArray(BAND, {"frequency": BAND}))
    return xr.dot(gathers.amplitude.where(gathers.time > 0, 0), kernel, dim="time")


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda g: g * np.float32(1e-25), GIVEN),
        (lambda g: g.where((g.x != 1500) | (g.y != 1800)), GIVEN),
        (lambda g: g, GIVEN | {"side": "both", "memory": "1.5MB"}),
        (as_spectra, {}),
        (lambda g: with_faults(g)[0], GIVEN | {"anisotropy": True, "follow": True}),
        (lambda g: g, GIVEN | {"fan": Fan(600, 1500)}),
        (lambda g: with_faults(g)[0], GIVEN | SPECTRAL | {"anisotropy": True}),
        (with_overtone, {"frequencies": BAND, "modes": (0, 1)}),
    ],
    ids=[
        "tiny amplitudes",
        "dead node",
        "both sides in little memory",
        "spectra",
        "field options",
        "fan",
        "spectral",
        "overtone",
    ],
)
def test_agrees_with_the_cpu(cupy, small, change, settings):
    with warnings.catch_warnings(action="ignore"):
        found, expected = (
            phase_velocity(change(small), backend=b, **settings) for b in ("cuda", "cpu")
        )
    assert found.warnings == expected.warnings
    assert_same_cube(found, expected)


def on_device(cupy, gathers):
    """As a strided view in another order, of another type."""
    values = cupy.asarray(gathers.amplitude.values.astype(np.complex128)).real.transpose(3, 0, 2, 1)
    return gathers.assign(amplitude=(("time", "source", "x", "y"), values))


@pytest.mark.parametrize("backend", ["cuda", "cpu"])
def test_cupy_arrays_as_input(cupy, small, backend):
    found = phase_velocity(on_device(cupy, small), frequencies=BAND, backend=backend)
    assert_same_cube(found, phase_velocity(small, frequencies=BAND, backend="cpu"))


@pytest.mark.parametrize("preset", ["robust", "paper"])
def test_samples_stay_on_the_device_and_little_but_the_cube_comes_back(cupy, gpu, gathers, preset):
    resident = on_device(cupy, gathers)
    select_backend("cuda")
    gpu.reset()
    cube = phase_velocity(resident, preset=preset, repair=False, **GIVEN | SPECTRAL)
    assert gpu.launches.keys() >= kernels_in("windows", "wavenumbers", "stack", "median")
    assert gpu.counts["bytes of uploads"] < gathers.amplitude.nbytes / 10
    flags = gathers.amplitude.isel(time=0).size  # a byte for each trace says if it is missing
    assert gpu.counts["bytes of downloads"] - flags < 1.05 * cube.nbytes


def test_carrier_fetches_no_map_of_a_further_gather(gpu):
    sources = 20e3 * np.array([(np.sin(n), np.cos(n)) for n in range(9)])
    gathers, fetched = waves.correlations((24, 24), sources), []
    select_backend("cuda")
    for count in (6, 9):
        gpu.reset()
        phase_velocity(gathers.isel(source=slice(count)), side="causal", **GIVEN)
        fetched.append(gpu.counts["bytes of downloads"])
    assert gpu.launches.keys() >= kernels_in("windows", "carrier") - {"sparse_product"}
    # A byte for each node and window says which traces are missing.
    assert (fetched[1] - fetched[0]) / 3 < 24 * 24 * len(BAND) + 100


def test_screening_fetches_the_same_few_maps_however_large_the_survey(gpu):
    sources = 20e3 * np.array([(np.sin(n), np.cos(n)) for n in range(6)])
    gathers, band = waves.correlations((24, 24), sources), np.linspace(0.4, 0.7, 12)
    select_backend("cuda")
    fetched = []
    for repair in (True, False):
        gpu.reset()
        phase_velocity(gathers, frequencies=band, torus=TORUS, repair=repair, **SPECTRAL)
        fetched.append(gpu.counts["bytes of downloads"])
    assert fetched[0] - fetched[1] == 3 * 8 * 24 * 24 * 8  # three shots at eight frequencies


def test_stations_and_raw_noise_agree_with_the_cpu(cupy):
    positions = scattered(4, 150.0, 30.0)
    spectra, records = (
        plane_wave_spectra(positions, 0.7, 700, azimuths=[5, 80, 200]),
        random_noise(positions, (0.5, 0.9), 700, seconds=120),
    )
    for run, data in ((phase_velocity, spectra), (noise_phase_velocity, records)):
        found, expected = (run(data, frequencies=[0.7], backend=b) for b in ("cuda", "cpu"))
        assert found.backend == "cuda"
        assert found.phase_velocity.notnull().all()
        np.testing.assert_allclose(found.phase_velocity, expected.phase_velocity, rtol=3e-4)
    with pytest.warns(DataWarning, match="longer than the array"):
        found, expected = (beamform(records, frequencies=[0.7], backend=b) for b in ("cuda", "cpu"))
    np.testing.assert_allclose(found.power, expected.power, atol=1e-5)


class TestMemory:
    def test_the_papers_survey_fits_a_4_gb_card_in_one_pass(self, gpu):
        axis, time = 150.0 * np.arange(400), 0.004 * np.arange(-17_500, 17_500)
        samples = np.broadcast_to(np.float32(0), (2, 400, 400, 35_000))
        gathers = waves.dataset(samples, axis, axis, waves.scattered_sources(2, 6e4), time=time)
        settings = Settings(0.23, 0.8, torus=Torus(830, 830, 5, -5, 1), memory="64GB")
        plan = make_plan(
            standardise_gathers(gathers), settings, runner := Runner.of("auto", "64GB")
        )
        assert (runner.backend.name, plan.passes) == ("cuda", 1)
        assert plan.parts[0].budget.total < 3e9

    def test_batches_are_sized_from_free_memory(self, gpu, small, caplog):
        band = {"fmin": 0.35, "fmax": 0.7, "df": 0.03, "torus": TORUS} | SPECTRAL
        expected = phase_velocity(small, backend="cpu", **band)
        gpu.capacity = gpu.claimed_capacity = 1_600_000
        assert_same_cube(phase_velocity(small, **band), expected)
        assert "Memory ran out" not in caplog.text
        assert gpu.used < 100_000

    @pytest.mark.parametrize(
        ("method", "capacity"), [("spectral", 700_000), ("carrier", 1_400_000)]
    )
    def test_memory_that_another_program_takes(self, gpu, small, caplog, method, capacity):
        band = {"fmin": 0.35, "fmax": 0.7, "df": 0.03, "torus": TORUS, "method": method}
        expected = phase_velocity(small, backend="cpu", **band)
        gpu.capacity = capacity
        assert_same_cube(phase_velocity(small, **band), expected)
        assert "batches of 1 and passes of 6" in caplog.text

    def test_one_failed_allocation_anywhere_loses_nothing(self, cupy, small, caplog, request):
        select_backend("cuda")
        sizes, failing, pool = [], None, cupy.get_default_memory_pool()

        def allocate(size):
            sizes.append(size)
            if len(sizes) == failing:
                raise cupy.cuda.memory.OutOfMemoryError(size, pool.total_bytes())
            return pool.malloc(size)

        request.addfinalizer(lambda: cupy.cuda.set_allocator(pool.malloc))
        cupy.cuda.set_allocator(allocate)
        expected = phase_velocity(small, **GIVEN)
        for failing in (places := np.linspace(1, len(sizes), 9).astype(int)):
            caplog.clear()
            sizes.clear()
            assert_same_cube(phase_velocity(small, **GIVEN), expected)
            assert "Memory ran out" in caplog.text or failing == places[-1]

    def test_card_that_is_too_full(self, gpu, small):
        gpu.claimed_capacity = 200_000
        with pytest.raises(InputError, match=r"GPU has .* free, too little"):
            phase_velocity(small, **GIVEN)


class TestChoiceOfBackend:
    @pytest.fixture(params=["absent", "import", "driver", "first use", "wrong results"])
    def cause(self, request, monkeypatch, tmp_path):
        def fail(*arguments, **keywords):
            raise RuntimeError("it is broken")

        if request.param == "absent":
            return "CuPy is not installed"
        if request.param == "import":
            (tmp_path / "cupy.py").write_text("raise OSError('libcudart.so is missing')")
            monkeypatch.syspath_prepend(tmp_path)
            monkeypatch.delitem(sys.modules, "cupy")
            return "libcudart.so is missing"
        request.getfixturevalue("cupy")
        devices._checked.cache_clear()
        if request.param == "wrong results":
            monkeypatch.setattr(CudaBackend, "ifft2", CudaBackend.fft2)
            return "ifft2 differs from the CPU's"
        if request.param == "driver":
            monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", fail)
        else:
            monkeypatch.setattr("cupyx.scipy.fft.fft2", fail)
        return "it is broken"

    def test_auto_keeps_the_local_fit_on_the_cpu(self, cupy):
        spectra = plane_wave_spectra(scattered(4, 150.0, 30.0), 0.7, 700, azimuths=[5, 80, 200])
        assert phase_velocity(spectra, frequencies=[0.7]).backend == "cpu"

    def test_auto_says_why_and_cuda_stops(self, ifdg, store, tmp_path, cause):
        command = ("run", store, "-o", tmp_path / "cube.zarr", "--frequencies", "0.5")
        assert cause in ifdg(*command, "--backend", "cuda", status=2).err
        assert cause in ifdg(*command).err
        assert xr.open_zarr(tmp_path / "cube.zarr").backend == "cpu"


class TestDoctor:
    @pytest.fixture(autouse=True)
    def _small_maps(self, monkeypatch):
        monkeypatch.setattr(self_check, "FULL_SIDE", 30)

    def test_with_no_gpu(self, ifdg):
        assert "CuPy is not installed (pip install" in ifdg("doctor").out

    def test_checks_every_operation(self, ifdg, cupy):
        report = ifdg("doctor").out
        assert "GB/s" in report
        assert all(case.name in report for case in self_check.cases(5))

    def test_self_check_launches_every_kernel_and_library(self, gpu):
        devices._checked.cache_clear()
        select_backend("cuda")
        assert gpu.launches.keys() >= {*cuda_launch.kernel_sources(), "cuBLAS", "cuFFT", "sort"}

    def test_report(self, ifdg, cupy, tmp_path, monkeypatch):
        monkeypatch.setattr(trial, "SIDE", 24)
        monkeypatch.setattr(trial, "SOURCES", 3)
        ifdg("doctor", "--report", file := tmp_path / "gpu.json")
        report = json.loads(file.read_text())
        assert report["machine"]["CuPy"] == cupy.__version__
        assert "carrier_ratios" in str(report["operations, differences and GB/s"])
        assert report["runs"]["cuda"]["median error (%)"] < 0.5
        assert report["runs"]["cuda"]["largest difference (%)"] < 0.01
        assert "exists" in ifdg("doctor", "--report", file, status=2).err

    def test_reports_a_wrong_kernel(self, ifdg, gpu, monkeypatch):
        def wrong_on_a_gpu(backend, image, size):
            return image if backend.launch else nan_median(backend, image, size)

        monkeypatch.setattr(self_check, "nan_median", wraps(nan_median)(wrong_on_a_gpu))
        failed = [line for line in ifdg("doctor", status=1).out.splitlines() if "FAILED" in line]
        assert [line.split()[0] for line in failed] == ["nan_median"]


def test_benchmark_runs_all_three_contenders(cupy, capsys, tmp_path):
    small = ["--nodes", "28", "--step", "0.25", "--repeats", "1", "--scratch", str(tmp_path)]
    gpu_benchmark.main(small)
    errors = [float(text) for text in re.findall(r"error (\S+) %", capsys.readouterr().out)]
    assert errors == pytest.approx([errors[1]] * 3, rel=0.05)

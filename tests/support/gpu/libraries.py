"""cuBLAS, cuFFT and Thrust's sort, as NumPy and SciPy do them, queued like any other work."""

import math
import zlib
from functools import partialmethod
from types import ModuleType

import numpy as np
import scipy.fft

from tests.support.gpu.driver import memory_at

DTYPES = {0: "f4", 1: "f8", 4: "c8", 5: "c16"}
FFT_KINDS = {"C2C": 0x29, "R2C": 0x2A, "C2R": 0x2C, "Z2Z": 0x69, "D2Z": 0x6A, "Z2D": 0x6C}


def enqueue(gpu, name, work):
    gpu.launches[name] += 1
    gpu.enqueue(gpu.cupy.cuda.get_current_stream().ptr, work)


class Cublas(ModuleType):
    CUBLAS_OP_N, CUBLAS_OP_T = 0, 1

    def __init__(self, gpu):
        super().__init__("cublas")
        self._gpu = gpu

    def __getattr__(self, name):
        if not name.startswith("CUBLAS_"):
            raise AttributeError(name)
        return zlib.crc32(name.encode()) % 10_000

    def create(self):
        return 1

    def destroy(self, handle):
        return

    def _multiply(self, turns, m, n, k, kind, pitches, addresses):
        """`addresses` is called when the work runs, and gives those of each product's matrices."""

        def matrix(address, rows, columns, pitch, is_turned):
            rows, columns = (columns, rows) if is_turned else (rows, columns)
            assert pitch >= max(rows, 1)
            values = memory_at(address, pitch * (columns - 1) + rows, DTYPES[kind])
            steps = values.itemsize, values.itemsize * pitch
            values = np.lib.stride_tricks.as_strided(values, (rows, columns), steps)
            return values.T if is_turned else values

        def work():
            for each in addresses():
                a, b, c = map(matrix, each, (m, k, m), (k, n, n), pitches, (*turns, 0))
                with np.errstate(all="ignore"):
                    c[...] = a @ b

        enqueue(self._gpu, "cuBLAS", work)

    def gemmEx(
        self, handle, ta, tb, m, n, k, one, a, kind, lda, b, _, ldb, zero, c, __, ldc, *rest
    ):
        self._multiply((ta, tb), m, n, k, kind, (lda, ldb, ldc), lambda: [(a, b, c)])

    def gemmStridedBatchedEx(self, handle, ta, tb, m, n, k, one, *given):
        (a, kind, lda, step_a), (b, _, ldb, step_b) = given[:4], given[4:8]
        c, _, ldc, step_c, count = given[9:14]
        steps = np.dtype(DTYPES[kind]).itemsize * np.array([step_a, step_b, step_c])
        addresses = [a, b, c] + np.arange(count)[:, None] * steps
        self._multiply((ta, tb), m, n, k, kind, (lda, ldb, ldc), addresses.tolist)

    def _batched(self, kind, handle, ta, tb, m, n, k, one, a, lda, b, ldb, zero, c, ldc, count):
        def addresses():
            return zip(*(memory_at(each, count, "u8").tolist() for each in (a, b, c)), strict=True)

        self._multiply((ta, tb), m, n, k, kind, (lda, ldb, ldc), addresses)

    sgemmBatched, dgemmBatched = partialmethod(_batched, 0), partialmethod(_batched, 1)
    cgemmBatched, zgemmBatched = partialmethod(_batched, 4), partialmethod(_batched, 5)


def cufft(gpu):
    class Plan:
        gpus = None

        def __init__(self, shape, kind, batch):
            self._shape, self.fft_type = shape, kind
            self._is_real, self._gives_real = kind & 0xF == 0xA, kind & 0xF == 0xC
            self.work_area = gpu.cupy.cuda.alloc(8 * batch * math.prod(shape))

        def get_output_array(self, values, order="C"):
            shape, letter = list(values.shape), values.dtype.char
            if self._is_real:
                shape[-1], letter = shape[-1] // 2 + 1, letter.upper()
            elif self._gives_real:
                shape[-1], letter = self._shape[-1], letter.lower()
            return gpu.cupy.empty(shape, letter, order)

        def fft(self, values, result, direction):
            assert values.flags.c_contiguous
            given, target = (
                memory_at(a.data.ptr, a.size, a.dtype).reshape(a.shape) for a in (values, result)
            )
            name = (
                "rfftn"
                if self._is_real
                else "irfftn"
                if self._gives_real
                else "fftn"
                if direction < 0
                else "ifftn"
            )
            # cuFFT scales neither way.
            options = {"s": self._shape, "norm": "forward" if name[0] == "i" else "backward"}
            enqueue(
                gpu, "cuFFT", lambda: np.copyto(target, getattr(scipy.fft, name)(given, **options))
            )

    class Plan1d(Plan):
        def __init__(self, size, kind, batch, devices=None):
            super().__init__((size,), kind, batch)

    class PlanNd(Plan):
        def __init__(self, shape, *layout):
            super().__init__(shape, *layout[6:8])

    module = ModuleType("cupy.cuda.cufft")
    vars(module).update(
        {f"CUFFT_{name}": kind for name, kind in FFT_KINDS.items()},
        CUFFT_FORWARD=-1,
        CUFFT_INVERSE=1,
        Plan1d=Plan1d,
        PlanNd=PlanNd,
        get_current_plan=lambda: None,
        getVersion=lambda: 12_000,
    )
    return module


def sort(gpu, dtype, address, keys, shape):
    enqueue(gpu, "sort", memory_at(address, math.prod(shape), dtype).reshape(shape).sort)

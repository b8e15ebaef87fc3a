"""The counts that `bench.cost_model` prints."""

import json
import os
import time

import numpy as np

from bench.harness import scratch, start
from bench.paper_survey import FREQUENCIES, TORUS, paper_survey
from ifdg_gpu import Torus, open_gathers, save_gathers
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.waves.findings import shortest_time
from ifdg_gpu.gradiometry.windowing.survey import Survey
from ifdg_gpu.io.gathers.block_reader import BlockReader
from ifdg_gpu.io.gathers.streaming_layout import chunk_shape
from tests.support.gpu.counting import count_run

SAMPLINGS = {"4 ms": 0.004 * np.arange(-17_500, 17_500), "312 ms": 0.312 * np.arange(-224, 225)}


def print_bytes(title, gathers, torus, signs):
    reader = BlockReader(gathers)
    reader.chunks = chunk_shape(gathers.amplitude.sizes, 4)
    shortest = shortest_time(FREQUENCIES[0], FREQUENCIES[-1], torus, Settings())
    survey = Survey(reader, Geometry.of(gathers), torus, signs, FREQUENCIES, shortest=shortest)
    traces, read, sent, count = survey.traces(8_000_000), 0, 0, 0
    for shot in survey.shots:
        for tile in survey.tiles(traces.tiling, shot.sign, survey.offsets(shot)):
            read, count = read + 4 * tile.fetched_values, count + len(tile.runs)
            sent += 4 * sum(map(traces.size, traces.blocks(tile)))
    print(
        f"{title}: stored {gathers.amplitude.nbytes / 49e9:.3g} GB, read {read / 49e9:.3g} GB in "
        f"{count / 49:.0f} requests, sent {sent / 49e9:.3g} GB"
    )


def nvrtc_seconds(gpu):
    """Compile every source that was launched as CuPy would, with no cache."""
    os.environ |= {"CUPY_CACHE_IN_MEMORY": "1", "CUDA_CACHE_DISABLE": "1"}
    gpu.moduleLoadData, started = lambda binary: 1, time.perf_counter()
    for source in gpu.sources:
        options, more = gpu.options[source]
        gpu.compile(source, options, **more)
    return time.perf_counter() - started


def main(gpu, description):
    arguments = start(description, nodes=400)
    gathers = paper_survey(arguments.nodes, 4, SAMPLINGS["312 ms"], noise=0.02)
    with scratch(arguments.scratch, gathers.amplitude.nbytes) as folder:
        save_gathers(gathers, store := folder / "survey.zarr")
        cube, each, last = count_run(
            gpu, open_gathers(store), frequencies=FREQUENCIES, method="carrier"
        )
        print(f"Each further gather, with defaults: {each}\nThe final maps: {dict(last)}")
        print(f"NVRTC: {len(gpu.sources)} sources in {nvrtc_seconds(gpu):.1f} s")
    automatic = Torus(**json.loads(cube.settings)["torus"])
    for title, lags in SAMPLINGS.items():
        gathers = paper_survey(arguments.nodes, 49, lags, noise=0)
        print_bytes(f"{title}, the paper's torus on one side", gathers, TORUS, (1,))
        print_bytes(f"{title}, defaults", gathers, automatic, (1, -1))

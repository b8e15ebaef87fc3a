"""``ifdg demo``."""

from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say, show_facts
from ifdg_gpu.cli.plot import plot
from ifdg_gpu.cli.run import write_cube
from ifdg_gpu.cli.running import RunOptions

_LATER_LOOPS = """add_window_spectra sparse_product has_data shift_phase carrier_ratios
    stack_carrier count_traces modal_sensitivities"""
_ROOM_NEEDED = 300_000_000
_SECTION = 14.7e3, 15e3  # x and y (m) of the shallowest body


def demo(
    directory: Annotated[str, typer.Argument(help="Where to write.")] = "demo-output",
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a small survey, map it, invert it, and compare with the truth.

    It also writes records, stations and shots, on which every example in the manual runs.
    """
    from ifdg_gpu.backend.warming import compiling_aside

    with compiling_aside(*_LATER_LOOPS.split()):
        _demo(directory, backend, overwrite)


def _demo(directory: str, backend: str, overwrite: bool) -> None:
    from ifdg_gpu.backend import select_backend
    from ifdg_gpu.dispersion.inversion.pipeline import invert_shear_velocity
    from ifdg_gpu.execution.importing import save_gathers
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.exports.writing import write_result
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.files.staging import check_destination, write_file
    from ifdg_gpu.io.results import open_cube
    from ifdg_gpu.plot.cube import comparison_figure, pick_frequencies
    from ifdg_gpu.plot.earth import section_comparison_figure
    from ifdg_gpu.plot.report import CAPTIONS
    from ifdg_gpu.plot.style import png
    from ifdg_gpu.simulation.demo import (
        BAND,
        WATER_DEPTH,
        demo_gathers,
        demo_shear_velocity,
        demo_truth,
    )
    from ifdg_gpu.simulation.demo_records import demo_shots, files_of_survey, write_survey

    folder = locate(directory)
    gathers, result, model = (folder / f"{name}.zarr" for name in ("gathers", "cube", "earth"))
    figures = [folder / f"{name}.png" for name in ("comparison", "shear-velocity", *CAPTIONS)]
    for path in (result, gathers, model, *figures, folder / "report.html"):
        check_destination(path, overwrite=overwrite, size=_ROOM_NEEDED)
    for path in (shots := folder / "air-gun.zarr", *files_of_survey(folder)):
        check_destination(path, overwrite=overwrite)
    settings = Settings(*BAND, df=0.025, side="both", backend=select_backend(backend).name)

    say("Solving the Helmholtz equation for 12 sources ...")
    save_gathers(demo_gathers(), gathers, overwrite=overwrite)
    write_cube([gathers], result, settings, RunOptions(overwrite=overwrite))

    cube = open_cube(result).load()
    truth = demo_truth(cube["frequency"].values)
    maps = pick_frequencies(cube, [0.3, 0.45, 0.6, 0.75])
    say("Inverting for shear velocity ...")
    # Drawing keeps only one core busy.
    with ThreadPoolExecutor(1) as pool:
        inverting = pool.submit(
            invert_shear_velocity, result, water_depth=WATER_DEPTH, backend=backend
        )
        write_file(figures[0], png(comparison_figure(maps, truth)))
        points = ["14.6km,15.2km", "6km,6km", "10.5km,9km"]
        plot(str(result), str(gathers), directory, point=points, overwrite=True)
        earth = inverting.result()
    write_result(earth, model)
    true_vs = demo_shear_velocity(earth["depth"].values)
    write_file(figures[1], png(section_comparison_figure(earth["vs"], true_vs, _SECTION)))

    say("Simulating six hours of noise at 144 nodes, and a line of air-gun shots ...")
    write_survey(folder)
    save_gathers(demo_shots(), shots, overwrite=overwrite)

    error = 100 * abs(cube["phase_velocity"] / truth - 1)
    rows = {f"Error at {f:g} Hz": error.sel(frequency=f) for f in maps["frequency"].values}
    rows["Error over the cube"] = error
    shallow = {"depth": slice(WATER_DEPTH, WATER_DEPTH + 2e3)}
    rows["Error of vs in the top 2 km"] = 100 * abs(earth["vs"] / true_vs - 1).sel(shallow)
    show_facts(
        {
            title: f"median {float(part.median()):.2f} %, "
            f"95th percentile {float(part.quantile(0.95)):.2f} %"
            for title, part in rows.items()
        }
    )
    say(f"Open {folder / 'report.html'}, and {figures[0]} for the truth beside the maps.")
    say(f"To go from the records to a model, run: ifdg process {folder / 'survey.toml'}")

"""``ifdg demo``."""

from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say, show_facts
from ifdg_gpu.cli.plot import plot
from ifdg_gpu.cli.run import write_cube
from ifdg_gpu.cli.running import RunOptions

_ROOM_NEEDED = 300_000_000


def demo(
    directory: Annotated[str, typer.Argument(help="Where to write.")] = "demo-output",
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Simulate a small survey, map it, and compare with the truth."""
    from ifdg_gpu.backend import select_backend
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.cube import open_cube
    from ifdg_gpu.io.places import locate
    from ifdg_gpu.io.staging import check_destination, write_file
    from ifdg_gpu.io.streaming_layout import save_gathers
    from ifdg_gpu.plot.cube import comparison_figure, pick_frequencies
    from ifdg_gpu.plot.report import CAPTIONS
    from ifdg_gpu.plot.style import png
    from ifdg_gpu.simulation.demo import BAND, demo_gathers, demo_truth

    folder = locate(directory)
    gathers, result = folder / "gathers.zarr", folder / "cube.zarr"
    figures = [folder / f"{name}.png" for name in ("comparison", *CAPTIONS)]
    for path in (result, gathers, *figures, folder / "report.html"):
        check_destination(path, overwrite=overwrite, size=_ROOM_NEEDED)
    settings = Settings(*BAND, df=0.025, backend=select_backend(backend.lower()).name)

    say("Solving the Helmholtz equation for 12 sources ...")
    save_gathers(demo_gathers(), gathers, overwrite=overwrite)
    write_cube([gathers], result, settings, overwrite, RunOptions())

    cube = open_cube(result).load()
    truth = demo_truth(cube["frequency"].values)
    maps = pick_frequencies(cube, [0.3, 0.45, 0.6, 0.75])
    write_file(figures[0], png(comparison_figure(maps, truth)))
    points = ["14.6km,15.2km", "6km,6km", "10.5km,9km"]
    plot(str(result), str(gathers), directory, point=points, overwrite=True)

    error = 100 * abs(cube["phase_velocity"] / truth - 1)
    rows = {f"Error at {f:g} Hz": error.sel(frequency=f) for f in maps["frequency"].values}
    show_facts(
        {
            title: f"median {float(part.median()):.2f} %, "
            f"95th percentile {float(part.quantile(0.95)):.2f} %"
            for title, part in (rows | {"Error over the cube": error}).items()
        }
    )

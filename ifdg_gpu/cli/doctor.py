"""``ifdg doctor``."""

import json
import platform
import traceback
from importlib import metadata
from typing import Annotated, Any

import typer

from ifdg_gpu._version import __version__
from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say, show_facts
from ifdg_gpu.datasets.units import format_size

_REPORT_BYTES = 100_000
_REQUIRED = ("numpy", "scipy", "numba", "xarray", "zarr", "tensorstore")
_EXTRAS = {"distributed": "dask", "dask-cuda": "multi-gpu", "obstore": "cloud", "boto3": "cloud"}
_EXTRAS |= dict.fromkeys(
    ("obspy", "pymseed", "segyio", "h5netcdf", "pyproj", "openpyxl"), "formats"
)


def _describe_host() -> dict[str, str]:
    from ifdg_gpu.backend.machine import available_memory, usable_cores

    facts = {
        "ifdg-gpu": f"{__version__} on Python {platform.python_version()}, {platform.system()}",
        "CPU": f"{usable_cores()} cores, {format_size(available_memory())} of memory free",
        "Libraries": ", ".join(f"{name} {metadata.version(name)}" for name in _REQUIRED),
    }
    for name, extra in _EXTRAS.items():
        try:
            facts[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            facts[name] = f"missing; optional (pip install 'ifdg-gpu[{extra}]')"
    return facts


def doctor(
    report: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Also time a run on each backend, and write all as JSON."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """List devices and libraries, and check every GPU kernel against the CPU."""
    from ifdg_gpu.backend import diagnosis
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.files.staging import check_destination, write_file

    if report is not None:
        check_destination(locate(report), overwrite=overwrite, size=_REPORT_BYTES)
    facts, checks = _describe_host() | diagnosis.describe_cuda(), dict[str, Any]()
    show_facts(facts)
    healthy = True
    for title, results in diagnosis.check_devices():
        typer.echo(f"\n{title}")
        if isinstance(results, str):
            typer.echo(f"  FAILED: {results}")
            checks[title], healthy = results, False
            continue
        typer.echo(f"  {'Operation':<26}{'Difference':>10}{'GB/s':>9}")
        for result in results:
            speed, verdict = result.bytes_per_second / 1e9, "" if result.agrees else "  FAILED"
            typer.echo(
                line := f"  {result.name:<26}{result.difference:>10.1e}{speed:>9.3g}{verdict}"
            )
            checks.setdefault(title, []).append(line.strip())
            healthy &= result.agrees
    if report is not None:
        runs = _timed_runs(["cpu", "cuda"] if checks and healthy else ["cpu"])
        healthy &= "failure" not in runs
        content = {"machine": facts, "operations, differences and GB/s": checks, "runs": runs}
        write_file(locate(report), json.dumps(content, indent=1).encode())
        say(f"Wrote {report}")
    if not healthy:
        raise typer.Exit(1)


def _timed_runs(backends: list[str]) -> dict[str, Any]:
    from ifdg_gpu.simulation.trial import time_backends

    try:
        runs = time_backends(backends)
    except Exception as failure:  # the report is wanted most when the run fails
        typer.echo(f"\nThe timed run FAILED: {failure}")
        return {"failure": "".join(traceback.format_exception(failure))}
    for backend, run in runs.items():
        first, second = run["seconds"]
        error = run["median error (%)"]
        typer.echo(f"\n{backend}: {second} s ({first} s at first), median error {error:.2g} %")
    return runs

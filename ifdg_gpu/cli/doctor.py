"""``ifdg doctor``."""

import platform
from importlib import metadata

import typer

from ifdg_gpu._version import __version__
from ifdg_gpu.cli.console import show_facts
from ifdg_gpu.datasets.units import format_size

_REQUIRED = ("numpy", "scipy", "numba", "xarray", "zarr", "tensorstore")
_EXTRAS = {"distributed": "dask", "dask-cuda": "multi-gpu", "obstore": "cloud", "boto3": "cloud"}
_EXTRAS |= dict.fromkeys(("obspy", "segyio", "h5netcdf", "pyproj", "openpyxl"), "formats")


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


def doctor() -> None:
    """List devices and libraries, and check every GPU kernel against the CPU."""
    from ifdg_gpu.backend import diagnosis

    show_facts(_describe_host())
    show_facts(diagnosis.describe_cuda())
    healthy = True
    for title, results in diagnosis.check_devices():
        typer.echo(f"\n{title}")
        if isinstance(results, str):
            typer.echo(f"  FAILED: {results}")
            healthy = False
            continue
        typer.echo(f"  {'Operation':<26}{'Difference':>10}{'GB/s':>9}")
        for result in results:
            speed, verdict = result.bytes_per_second / 1e9, "" if result.agrees else "  FAILED"
            typer.echo(f"  {result.name:<26}{result.difference:>10.1e}{speed:>9.3g}{verdict}")
            healthy &= result.agrees
    if not healthy:
        raise typer.Exit(1)

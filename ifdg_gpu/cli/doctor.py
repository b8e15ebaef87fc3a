"""``ifdg doctor``."""

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import show_facts


def doctor(config: options.Config = None) -> None:
    """List devices and libraries, and check every GPU kernel against the CPU."""
    from ifdg_gpu.backend import diagnosis

    show_facts(diagnosis.describe_host())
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

"""The ``ifdg`` command. Commands import the library when they run, so that help is instant."""

import atexit
import gc
import warnings
from importlib import import_module
from typing import Annotated

import typer

from ifdg_gpu._version import __version__
from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say, set_log_format, showing_library_warnings
from ifdg_gpu.cli.running import with_shared_flags
from ifdg_gpu.cli.signals import exiting_on_signals
from ifdg_gpu.datasets import put_off
from ifdg_gpu.datasets.errors import DataWarning, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich's help pages take a quarter of a second to load
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
# Each is the function of that name in the module of that name. Python reserves "import".
_COMMANDS = """process init importing correlate info run noise beam panel modes invert simulate
    tomography reflect plot export demo doctor"""
for name in _COMMANDS.split():
    command = getattr(import_module(f"ifdg_gpu.cli.{name}"), name)
    # Given outright, a summary is wrapped in the list of commands instead of being cut short.
    summary = (command.__doc__ or "").partition("\n")[0]
    app.command(name.removesuffix("ing"), short_help=summary)(with_shared_flags(command))


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"ifdg {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    log_format: options.LogFormat = None,
) -> None:
    """Map surface-wave phase velocity from dense arrays by frequency-domain gradiometry."""


def _start_lean() -> None:
    """Spare a process of our own a third of its start-up and its end."""
    # Imports and compiling make millions of lasting objects, which need no collecting.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)
    put_off.hide("dask", "cupy")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake gives one message and exit status 2."""
    if arguments is None:
        _start_lean()
    set_log_format("text")
    with warnings.catch_warnings(), showing_library_warnings(), exiting_on_signals():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *details, **more: say(str(message), "warning")
        try:
            app(arguments, prog_name="ifdg")
        except InputError as error:
            say(str(error), "error")
            raise SystemExit(2) from None
        except MemoryError:
            say("the machine or its GPU ran out of memory. Give a lower --memory.", "error")
            raise SystemExit(2) from None

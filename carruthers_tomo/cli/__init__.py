"""The command line. Commands import what they need when they run, so that `--help` is quick."""

from __future__ import annotations

import io
import os
import sys
from typing import Annotated

import typer

from .. import __version__
from ..errors import TomoError
from ..system.machine import core_quota
from ..system.process import tune_memory
from . import operations, science

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    science.demo,
    science.retrieve,
    operations.run,
    operations.serve,
    operations.reprocess,
    operations.status,
    science.simulate,
    science.validate,
    science.check_device,
    science.report,
    science.show,
    science.compare,
    science.series,
    science.export,
    science.archive,
):
    app.command()(_command)
app.command("config")(science.show_config)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"carruthers-tomo {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """3D exospheric hydrogen density from the Carruthers Geocorona Observatory's Lyman-alpha images.

    Exit status: 0 done, 1 failed, 2 wrong usage or configuration.
    """


def main() -> None:
    """Run the command line, and print a failure that is the input's fault without a traceback."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's threads only get in the way of torch's
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # some disks have no locks; we take our own where they do
    if cores := core_quota():  # torch would start a thread for each core of the host
        os.environ.setdefault("OMP_NUM_THREADS", str(cores))
    if isinstance(sys.stdout, io.TextIOWrapper):  # `config > my.toml` must give UTF-8 under any locale
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    tune_memory()
    try:
        app(prog_name="carruthers-tomo")
    except TomoError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except RuntimeError as error:
        if type(error).__name__ != "OutOfMemoryError":  # torch's, which may not be imported
            raise
        print("error: the device is out of memory: free some, or set retrieval.device=cpu", file=sys.stderr)
        sys.exit(1)
    except OSError as error:
        print(f"error: {error.filename or 'system'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(1)

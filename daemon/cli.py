"""The `nextshot` command. Command modules import their heavy parts late, to keep `--help` quick."""

import atexit
import gc
import importlib
import io
import pkgutil
import sys
from typing import Annotated

import typer

from nextshot.algorithms.errors import InputError
from nextshot.daemon import commands


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"nextshot {version('nextshot')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Bayesian estimation and the most useful next measurement, beside your experiment.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        app.command(found.name)(module.main)
    return app


def main() -> None:
    # A last collection, over all that the libraries have made, would take up to half a second.
    atexit.register(gc.freeze)
    # On Windows a pipe has a code page, which lacks signs such as Ω.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()()
    except InputError as error:
        print(f"nextshot: {error}", file=sys.stderr)
        sys.exit(2)

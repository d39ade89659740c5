"""`nextshot models`"""

from typing import Annotated

import typer


def main(
    model: Annotated[str | None, typer.Argument(help="Describe this one in full.")] = None,
) -> None:
    """List the built-in models, or describe one."""
    from nextshot.algorithms.models.builtins import COUNTED
    from nextshot.algorithms.models.catalogue import NAMES, look_up

    if model is None:
        for name in NAMES:
            builtin = look_up(name)
            typer.echo(f"{name:12}{builtin.summary}{' (n of them)' if name in COUNTED else ''}")
            typer.echo(f"{'':14}{builtin.formula}")
        typer.echo("\n`nextshot models NAME` describes one; `nextshot init NAME` writes a config.")
        return

    builtin = look_up(model)
    typer.echo(f"{model}: {builtin.summary}\n\n  {builtin.formula}")
    sections = {
        "Settings": {name: part.meaning for name, part in builtin.settings.items()},
        "Parameters": {name: part.meaning for name, part in builtin.parameters.items()},
        "Where": builtin.define,
        "Derived": {name: f"{part.meaning}: {part.text}" for name, part in builtin.derived.items()},
    }
    width = max(len(name) for rows in sections.values() for name in rows)
    for title, rows in sections.items():
        if rows:
            typer.echo(f"\n{title}")
        for name, meaning in rows.items():
            typer.echo(f"  {name:{width}}  {meaning}")
    if model in COUNTED:
        typer.echo(
            "\nWith n = 2 or more, the names are numbered on, and the terms are held in order."
        )
    typer.echo(f"\n`nextshot init {model}` writes a config.")

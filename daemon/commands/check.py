"""`nextshot check`."""

import json
from typing import Annotated

import typer

from nextshot.daemon.command_options import ConfigPath


def main(
    config: ConfigPath,
    shards: Annotated[
        int | None,
        typer.Option(min=1, max=999, metavar="N", help="Show which of N shards gets each stream."),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Show each stream's keys, with templates written out.")
    ] = False,
) -> None:
    """Validate a config and compile its models, without connecting to anything."""
    from nextshot.adapters.journal.state_folder import is_reserved, journal_path
    from nextshot.algorithms.chain import takers, upstream
    from nextshot.daemon.config import load_config
    from nextshot.daemon.service.shards import shard_of
    from nextshot.daemon.templates import as_toml

    loaded = load_config(config)
    lines = [
        f"broker: {loaded.broker_address().url}{'' if loaded.broker else ' (embedded)'}",
        f"http: {loaded.http.listen}",
        f"state: {loaded.storage.dir}",
    ]
    for name, stream in loaded.streams.items():
        estimator = loaded.estimator(name)
        design = estimator.ask()
        first = [
            f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:g}"
            for k, v in design.settings.items()
        ]
        facts = [f"{stream.noise} noise", f"models {', '.join(stream.models)}"]
        if first and not upstream(stream):
            facts.append("first design " + ", ".join(first))
        if takes := [f"{parameter} from {origin}" for _, parameter, origin in takers(stream)]:
            facts.append("takes " + ", ".join(dict.fromkeys(takes)))
        if shards:
            facts.append(f"shard {shard_of(name, shards)}/{shards}")
        lines.append(f"stream {name}: {'; '.join(facts)}")
        lines += [f"note: streams.{name}.{each}" for each in estimator.advice()]
        if is_reserved(name):
            file = journal_path(loaded.storage.dir, name).name
            lines.append(f"note: Windows reserves the name {name}; its journal here is {file}")
        if design.paused and not upstream(stream):
            lines.append(f"note: stream {name} starts paused, as {design.reason}")
    for name in loaded.streams if full else ():
        table = loaded.streams[name]
        lines += ["", f"[streams.{json.dumps(name, ensure_ascii=False)}]", *as_toml(table)]
    for line in (*lines, *[""] * full, "The config is valid."):
        print(line if line.isprintable() else ascii(line))

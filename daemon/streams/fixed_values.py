"""Notices that a `fixed` value was edited, which refits the earlier readings with the new one."""

import json

from nextshot.adapters.journal.store import Journal
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Caution


def note_fixed_values(config: StreamConfig, journal: Journal) -> Caution | None:
    """The journal remembers them from one start of the daemon to the next."""
    now = {
        model: {name: x.fixed for name, x in each.parameters.items() if x.fixed is not None}
        for model, each in config.models.items()
    }
    try:
        then = json.loads(journal.exchange("fixed", json.dumps(now)) or "{}")
    except ValueError:
        return None
    edits = {
        f"{name} from {then[model][name]:.12g} to {value:.12g}": None
        for model, values in now.items()
        for name, value in values.items()
        if then.get(model, {}).get(name, value) != value
    }
    if not edits or journal.last == journal.last_command(("reset",), journal.last)[0]:
        return None
    return Caution(
        code="refitted",
        message=(
            f"A fixed value was edited ({', '.join(edits)}), and all earlier readings are now "
            "fitted with the new one. If it changed in the lab, reset the stream, and make it a "
            "setting with given = true. If the old one was a mistake, restart to dismiss this."
        ),
    )

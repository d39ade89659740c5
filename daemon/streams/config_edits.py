"""Notices edits of the config that bear on earlier readings, and says what becomes of those.

The journal remembers the values from one start of the daemon to the next.
"""

import json

from nextshot.adapters.journal.context import Context
from nextshot.adapters.journal.store import Journal
from nextshot.adapters.journal.units import powers_of_ten
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Caution
from nextshot.daemon.logs import ThrottledLog


def note_edits(config: StreamConfig, journal: Journal, log: ThrottledLog) -> Caution | None:
    """A warning if earlier readings are now fitted otherwise. What spares them is only logged."""
    context = Context.of(config)
    try:
        sentences = _about_fixed_values(config, journal)
        stored = journal.exchange("context", context.model_dump_json())
        former = Context.model_validate_json(stored) if stored else context
    except ValueError:
        return None
    if journal.last == journal.last_command(("reset",), journal.last)[0]:
        return None
    for key in ("shots", "sigma"):
        then = getattr(former, key)
        now = getattr(context, key)
        if then and now and then != now:
            log("warning", "config changed", action=f"earlier measurements keep {key} = {then}")
    sentences += _about_units(former, context)
    return Caution(code="refitted", message=" ".join(sentences)) if sentences else None


def _about_fixed_values(config: StreamConfig, journal: Journal) -> list[str]:
    now = {
        model: {name: x.fixed for name, x in each.parameters.items() if x.fixed is not None}
        for model, each in config.models.items()
    }
    then = json.loads(journal.exchange("fixed", json.dumps(now)) or "{}")
    edits = {
        f"{name} from {then[model][name]:.12g} to {value:.12g}": None
        for model, values in now.items()
        for name, value in values.items()
        if then.get(model, {}).get(name, value) != value
    }
    if not edits:
        return []
    return [
        f"A fixed value was edited ({', '.join(edits)}), and all earlier readings are now "
        "fitted with the new one. If it changed in the lab, reset the stream, and make it a "
        "setting with given = true. If the old one was a mistake, restart to dismiss this."
    ]


def _about_units(former: Context, present: Context) -> list[str]:
    sentences = []
    for name, then in former.units.items():
        now = present.units.get(name, "")
        power = powers_of_ten(then, now)
        if power != 0:
            fate = "are left out, as that does not convert" if power is None else "are converted"
            sentences.append(
                f"The unit of {name} was edited from {then} to {now}, and earlier readings {fate}. "
                "If only the label was wrong, remove it to have them read as they were sent."
            )
    return sentences

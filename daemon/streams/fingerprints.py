"""Says whether a checkpoint holds the belief that the present config and code would give.

A fingerprint is a digest of the config, the modules that it names and the amendments. After a space
come the settings' units and a digest of the helper files, as JSON. Checkpoints of older releases
lack that part, and still fit: with `keep_days`, one may be all that is left of its readings.
"""

import hashlib
import json

from nextshot.adapters.journal.context import Context
from nextshot.adapters.journal.units import powers_of_ten
from nextshot.algorithms.config import StreamConfig
from nextshot.daemon.streams.user_code import note_code


def fingerprint_of(config: StreamConfig, amendments: str = "") -> str:
    """The config's modules must have been imported."""
    digest = hashlib.sha256(config.fingerprint().encode())
    noted = note_code(config).sources
    helpers: dict[str, str] = {}
    for name in (each for each in config.modules if each in noted):
        modules = dict(noted[name].modules)
        digest.update(modules.pop(name).source)
        helpers |= {each: hashlib.sha256(x.source).hexdigest() for each, x in modules.items()}
        helpers |= noted[name].data
    digest.update(amendments.encode())
    units = Context.of(config).units
    if not (helpers or units):
        return digest.hexdigest()
    of_helpers = hashlib.sha256(json.dumps(helpers, sort_keys=True).encode()).hexdigest()
    return f"{digest.hexdigest()} {json.dumps([units, of_helpers])}"


def fits(stored: str, present: str) -> bool:
    """A unit that was added or only respelt changes no reading."""
    stored_digest, _, stored_rest = stored.partition(" ")
    digest, _, rest = present.partition(" ")
    if stored_digest != digest or not stored_rest or not rest:
        return stored_digest == digest and not stored_rest
    stored_units, stored_helpers = json.loads(stored_rest)
    units, helpers = json.loads(rest)
    return stored_helpers == helpers and all(
        name in units and powers_of_ten(unit, units[name]) == 0
        for name, unit in stored_units.items()
    )

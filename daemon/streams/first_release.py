"""Keeps `estimate()` working in the first release's client, which drops one with a newer code.

While such a client feeds a stream, that estimate is also sent in the old codes, and not retained.
"""

import re

from nextshot.algorithms.messages import Caution, Estimate

_ITS_RUN = re.compile(r"[0-9a-f]{16}")
_NEAREST_CODES = {
    "changed": "moving",
    "no_signal": "lock_lost",
    "refitted": "poor_fit",
    "simulated": "poor_fit",
    "stale": "poor_fit",
    "wrong_interval": "moving",
}


def in_old_codes(estimate: Estimate, run: str | None) -> Estimate | None:
    """None unless the client of that run needs it."""
    warnings = estimate.health.warnings
    if not (_ITS_RUN.fullmatch(run or "") and any(x.code in _NEAREST_CODES for x in warnings)):
        return None
    old = [Caution(code=_NEAREST_CODES.get(x.code, x.code), message=x.message) for x in warnings]
    health = estimate.health.model_copy(update={"warnings": old})
    return estimate.model_copy(update={"health": health})

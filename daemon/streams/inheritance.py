"""When a stream may take a prior from another, and whether the one that it took still holds."""

import math
from collections.abc import Callable

from nextshot.adapters.terminal.quantities import spell
from nextshot.algorithms import chain
from nextshot.algorithms.chain import Taken
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design.stopping import UNSAFE
from nextshot.algorithms.messages import Caution
from nextshot.algorithms.standing import Standing

LookUp = Callable[[str], Standing | None]

_MOVED_SDS = 2.0  # of the difference, as if the two results were independent
_LOST_TIMES = 3.0  # the sd that was taken, from which the giver no longer vouches for it


class Inheritance:
    def __init__(self, config: StreamConfig, look_up: LookUp) -> None:
        self.origins, self.upstream = chain.origins(config), chain.upstream(config)
        self._look_up = look_up
        self._doubts: dict[str, str | None] = {}

    def awaited(self, taken: Taken) -> list[str]:
        return list(dict.fromkeys(chain.split(x)[0] for x in self.origins if x not in taken))

    def on_offer(self, taken: Taken, now: float, takes_simulated: bool = False) -> Taken:
        """The results that are finished and not yet taken, with any drift since."""
        offers = {}
        for origin in (each for each in self.origins if each not in taken):
            stream, name = chain.split(origin)
            giver = self._look_up(stream)
            if giver is None or (found := giver.quantities.get(name)) is None:
                continue
            # A simulated result has no `stop`, so that no instrument takes it for finished.
            if (takes_simulated and giver.state == "done") if giver.simulated else giver.stop:
                sd = found.sd_after(giver.age(now) or 0.0)
                offers[origin] = found.mean, max(sd, math.ulp(found.mean), 1e-100)
        return offers

    def is_simulated(self, offers: Taken) -> bool:
        givers = (self._look_up(chain.split(origin)[0]) for origin in offers)
        return any(each and each.simulated for each in givers)

    def staleness(self, taken: Taken) -> Caution | None:
        """While a giver is being rebuilt, the last verdict on it stands."""
        self._doubts = {origin: x for origin, x in self._doubts.items() if origin in taken}
        for origin in (each for each in self.origins if each in taken):
            giver = self._look_up(chain.split(origin)[0])
            if giver and giver.quantities:
                self._doubts[origin] = _doubt(origin, *taken[origin], giver)
        if not (doubts := [each for each in self._doubts.values() if each]):
            return None
        givers = (self._look_up(name) for name in self.upstream)
        settled = all(each and each.stop and not _doubtful(each) for each in givers)
        when = "Reset" if settled else "Once that is settled, reset"
        advice = f"{when} this stream to take the new value."
        return Caution(code="stale", message=f"The prior is stale: {'; '.join(doubts)}. {advice}")


def _doubt(origin: str, mean: float, sd: float, giver: Standing) -> str | None:
    stream, name = chain.split(origin)
    now = giver.quantities.get(name)
    if now is None:
        return f"{stream} no longer has a value for {name}"
    moved = abs(now.mean - mean) > _MOVED_SDS * math.hypot(sd, now.sd)
    if moved or now.sd > _LOST_TIMES * sd:
        then = spell(mean, sd, now.unit)
        return (
            f"{origin} was {then} when it was taken, and is now {spell(now.mean, now.sd, now.unit)}"
        )
    codes = _doubtful(giver)
    return f"{stream} is in doubt ({', '.join(codes)})" if codes else None


def _doubtful(giver: Standing) -> list[str]:
    return [each.code for each in giver.warnings if each.code in {*UNSAFE, "stale"}]

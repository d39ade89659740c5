"""The client with which made-up readings are sent, so that the daemon knows them for that."""

import logging
import time

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms.messages import MIXING_RUN, SIMULATED_RUN, Design

_LOOK_SECONDS = 0.1

_log = logging.getLogger("nextshot.instrument")


class SimulatedInstrument(Instrument):
    """It is an ordinary instrument until `pretend` is called."""

    _real_run = ""

    def pretend(self, simulated: bool = True, mixing: bool = False) -> None:
        """Names the run for what follows. `mixing` asks to add simulated readings to real ones."""
        self._real_run = self._real_run or self._run
        prefix = MIXING_RUN if mixing else SIMULATED_RUN
        self._run = prefix + self._real_run if simulated else self._real_run

    def ask(self, *, wait_if_paused: bool = True) -> Design:
        """With the `stop` and the `paused` that hold for the simulation."""
        has_said_why = False
        while True:
            design = super().ask(wait_if_paused=False)
            if own := design.simulated:
                design = design.model_copy(update={"stop": own.stop, "paused": own.paused})
            if design.stop or not (design.paused and wait_if_paused):
                return design
            if not has_said_why:
                cause = f", as {design.reason}" if design.reason else ""
                _log.warning("nextshot: waiting: %r is paused%s", self._stream, cause)
                has_said_why = True
            time.sleep(_LOOK_SECONDS)

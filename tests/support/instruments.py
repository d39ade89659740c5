"""Helpers for tests of the instrument client."""

import contextlib

from nextshot.adapters.instrument import Instrument, NoAnswerError
from support.waiting import wait_for


def complains(words, stream, url, **options):
    """Wait until a new client, asked for a design, times out with these words."""

    def attempt():
        try:
            instrument.ask()
        except NoAnswerError as error:
            return words in str(error)
        return False

    with contextlib.closing(Instrument(stream, url, timeout=0.3, **options)) as instrument:
        return wait_for(attempt, words)

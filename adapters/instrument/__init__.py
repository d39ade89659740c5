"""The client that lab scripts use. It loads neither numpy, scipy nor the estimator."""

from nextshot.adapters.instrument.asynchronous import AsyncInstrument
from nextshot.adapters.instrument.blocking import Instrument
from nextshot.adapters.instrument.core import NoAnswerError
from nextshot.adapters.instrument.device import Device
from nextshot.algorithms.errors import ConfigError, MeasurementError

__all__ = [
    "AsyncInstrument",
    "ConfigError",
    "Device",
    "Instrument",
    "MeasurementError",
    "NoAnswerError",
]

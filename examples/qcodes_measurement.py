"""A QCoDeS measurement whose setpoints nextshot chooses, saved in a QCoDeS database as usual.

usage: python qcodes_measurement.py [BROKER_URL]     with `nextshot run instruments.toml` running
"""

import sys

from qcodes.dataset import (
    Measurement,
    initialise_or_create_database_at,
    load_or_create_experiment,
)
from qcodes.instrument_drivers.mock_instruments import (
    DummyInstrument,
    DummyInstrumentWithMeasurement,
)

from nextshot import Instrument

broker = sys.argv[1] if len(sys.argv) > 1 else "mqtt://127.0.0.1:1883"

# Put your own drivers here. This simulated meter reads 5 V * exp(-0.2 * dac.ch1), with noise.
dac = DummyInstrument("dac", gates=["ch1", "ch2"])
dmm = DummyInstrumentWithMeasurement("dmm", setter_instr=dac)

initialise_or_create_database_at("decay.db")
measurement = Measurement(load_or_create_experiment("decay", sample_name="simulated"))
measurement.register_parameter(dac.ch1)
measurement.register_parameter(dmm.v1, setpoints=[dac.ch1])

with Instrument("decay", broker) as stream, measurement.run() as saver:
    for design in stream:
        dac.ch1(design.settings["gate"])
        gate, signal = dac.ch1(), dmm.v1()
        saver.add_result((dac.ch1, gate), (dmm.v1, signal))
        stream.tell({"gate": gate}, signal)
    estimate = stream.estimate()
    saver.dataset.add_metadata("nextshot", estimate.model_dump_json())

rate = estimate.models["exponential"].parameters["rate"]
print(f"rate = {rate.mean:.4f} +/- {rate.sd:.4f} per volt, from {estimate.count} points")

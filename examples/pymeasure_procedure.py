"""A PyMeasure procedure whose setpoints nextshot chooses, saved in a results file as usual.

usage: python pymeasure_procedure.py [BROKER_URL]    with `nextshot run instruments.toml` running
"""

import random
import sys
import time

from pymeasure.experiment import Parameter, Procedure, Results, Worker, unique_filename
from pymeasure.instruments.fakes import SwissArmyFake

from nextshot import Instrument


class SimulatedSample(SwissArmyFake):
    """Put your own driver in its place. This one has a resonance at a bias of 3.2 V."""

    @property
    def voltage(self):
        return 1 / (1 + ((self.output_voltage - 3.2) / 0.3) ** 2) + random.gauss(0, 0.02)


class FindResonance(Procedure):
    broker = Parameter("Broker", default="mqtt://127.0.0.1:1883")

    DATA_COLUMNS = ("Bias (V)", "Signal (V)")

    def startup(self):
        self.sample = SimulatedSample(wait=0.01)

    def execute(self):
        with Instrument("resonance", self.broker) as stream:
            # `for design in stream` would sit out a pause, deaf to the Abort button.
            while not self.should_stop():
                design = stream.ask(wait_if_paused=False)
                if design.stop:
                    break
                if design.paused:
                    time.sleep(0.1)
                    continue
                self.sample.output_voltage = design.settings["bias"]
                bias, signal = self.sample.output_voltage, self.sample.voltage
                self.emit("results", {"Bias (V)": bias, "Signal (V)": signal})
                stream.tell({"bias": bias}, signal)
            estimate = stream.estimate()
        centre = estimate.models["lorentzian"].parameters["centre"]
        print(f"centre = {centre.mean:.4f} +/- {centre.sd:.4f} V, from {estimate.count} points")


if __name__ == "__main__":
    procedure = FindResonance()
    if len(sys.argv) > 1:
        procedure.broker = sys.argv[1]
    worker = Worker(Results(procedure, unique_filename(".", prefix="resonance")))
    worker.start()
    worker.join(timeout=None)  # PyMeasure would stop the run at a timeout
    sys.exit(0 if procedure.status == Procedure.FINISHED else "the procedure failed")

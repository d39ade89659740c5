"""Logs in Labber's layout: four delays, which are the first step, at each of three biases."""

from pathlib import Path

import numpy as np
import pytest

from nextshot.algorithms.errors import InputError
from support.files import WIDE, library, measurements, rows

DELAY = np.tile([3e-6, 2e-6, 1e-6, 0.0], 3)
BIAS = np.repeat([0.1, 0.2, 0.3], 4)
RANDOM = np.random.default_rng(0)
SIGNAL = RANDOM.normal(size=(12, 2)) @ [1, 1j]
SHOTS = RANDOM.normal(size=(12, 5, 2)) @ [1, 1j]
STEPS = {"delay": "Pulse - Delay", "bias": "Yoko - Voltage"}
KEYS = {"settings": {"delay": WIDE | {"unit": "s"}, "bias": WIDE}, "channels": ("I", "Q")}


def write_log(group, measured=12, blank=np.nan, gain=1):
    words = library("h5py").string_dtype()
    units = [
        ("Pulse - Delay", "s"),
        ("Yoko - Voltage", "V"),
        ("ADC - Value", "V"),
        ("Power", "dBm"),
    ]
    group["Channels"] = np.array(units, [("name", words), ("unitPhys", words)])
    steps = [(name,) for name in (*STEPS.values(), "Power")]
    group["Step list"] = np.array(steps, [("channel_name", words)])
    names = [(name, "") for name in STEPS.values()]
    names += [("ADC - Value", "Real"), ("ADC - Value", "Imaginary")]
    group["Data/Channel names"] = np.array(names, [("name", words), ("info", words)])
    table = np.c_[DELAY, BIAS, gain * SIGNAL.real, gain * SIGNAL.imag]
    table[measured:] = blank
    entries = -(-measured // 4)
    group["Data/Data"] = table.reshape(3, 4, 4).transpose(1, 2, 0)[:, :, :entries]
    group["Data/Time stamp"] = [10.0, 20.0, 30.0][:entries]
    group["Data"].attrs["Completed"] = measured == 12
    group["Data"].attrs["Entries, last trace"] = measured - 4 * (entries - 1)
    group["Data"].attrs["Fixed step index"] = [2]
    group["Data"].attrs["Fixed step values"] = [-20.0]
    group["Traces/ADC - Shots"] = np.stack([SHOTS.real.T, SHOTS.imag.T], axis=1)[:, :, :measured]
    group["Traces/ADC - Shots"].attrs.update({"complex": True, "x, name": "Time", "x, unit": "s"})
    group["Traces/ADC - Shots_N"] = [5]
    group["Traces/ADC - Shots_t0dt"] = [[1.0, 0.5]]


@pytest.fixture
def log(tmp_path):
    with library("h5py").File(tmp_path / "log.hdf5", "w") as file:
        yield file


def read(log, value, **keys):
    log.flush()
    found, notes = measurements(Path(log.filename), columns=STEPS | {"value": value}, **KEYS | keys)
    table = [(*x.settings.values(), x.value["I"] + 1j * x.value["Q"]) for x in found]
    return table, [each.time for each in found], notes


@pytest.mark.parametrize(("measured", "blank"), [(12, 0), (10, np.nan), (6, 0.0), (5, 7.0)])
def test_channels_are_columns_as_far_as_the_run_got(log, measured, blank):
    write_log(log, measured, blank)
    table, times, notes = read(log, "ADC - Value")
    np.testing.assert_array_equal(table, np.c_[DELAY, BIAS, SIGNAL][:measured])
    assert times == list(np.repeat([10, 20, 30], 4)[:measured])
    assert any("did not complete" in each for each in notes) == (measured < 12)
    shots = np.c_[DELAY.repeat(5), BIAS.repeat(5), SHOTS.ravel()]
    np.testing.assert_array_equal(read(log, "ADC - Shots")[0], shots[: 5 * measured])


def test_units_are_those_of_the_channels(log):
    write_log(log)
    with pytest.raises(InputError, match="its column is in s, but the setting is in us"):
        read(log, "ADC - Value", settings={"delay": WIDE | {"unit": "us"}, "bias": WIDE})


def test_a_trace_has_its_own_axis_and_a_fixed_step_is_a_column(log, tmp_path):
    write_log(log)
    del log["Traces/ADC - Shots_N"]
    log["Traces/ADC - Shots_N"] = [5] * 11 + [2]
    columns = {"bias": "Power", "f": "Time", "value": {"formula": "real(column('ADC - Shots'))"}}
    expected = np.c_[np.full(60, -20), np.tile(1 + 0.5 * np.arange(5), 12), SHOTS.real.ravel()]
    np.testing.assert_array_equal(rows(tmp_path / "log.hdf5", columns), expected[:-3])


@pytest.mark.parametrize("order", [1, -1])
def test_a_trace_may_be_stored_with_an_uneven_axis(log, tmp_path, order):
    write_log(log)
    axis = np.tile([9.0, 7, 4, 3, 1], (12, 1))
    log["Traces/Spectrum"] = np.stack([SHOTS.real.T, axis.T][::order], axis=1)
    log["Traces/Spectrum"].attrs.update({"complex": False, "x, name": "Frequency"})
    columns = {"bias": "Yoko - Voltage", "f": "Frequency", "value": "Spectrum"}
    expected = np.c_[BIAS.repeat(5), axis.ravel(), SHOTS.real.ravel()]
    np.testing.assert_array_equal(rows(tmp_path / "log.hdf5", columns), expected)


def test_an_appended_log_is_chosen_by_its_number(log):
    write_log(log)
    write_log(log.create_group("Log_2"), gain=2)
    with pytest.raises(InputError, match=r"choose a log with --run.* 1, 2"):
        read(log, "ADC - Value")
    assert read(log, "ADC - Value", part="2")[0][0][2] == 2 * SIGNAL[0]

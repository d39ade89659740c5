"""Sweep and fit, as a lab does it, for `device.py`. The fits know what nextshot's config knows."""

import numpy as np
from scipy.optimize import least_squares

SHOT_SECONDS = 1e-3
DRIVES = np.linspace(-20e6, 20e6, 81)
AMPLITUDES = np.linspace(0.0, 1.0, 31)
TRAIN_AMPLITUDES = np.linspace(0.3, 1.0, 15) ** 0.5
# A coarse Ramsey sweep tells the line's error from its aliases, and a fine one follows.
COARSE = np.linspace(0.0, 4e-6, 9)[1:], 600e3
FINE = np.linspace(0.0, 30e-6, 7)[1:], 90e3
PHASES = np.array([0.0, 0.5, 1.0, 1.5]) * np.pi


def fitted(model, values, grid, others, bounds):
    """The first parameter, from the best start on its grid."""
    first = grid[np.square(model(grid[:, None], *others) - values).sum(axis=1).argmin()]
    limits = np.array([(grid[0], grid[-1]), *bounds]).T
    scale = np.array([grid[1] - grid[0], *others])
    start = np.array([first, *others])
    return least_squares(lambda x: model(*x) - values, start, bounds=limits, x_scale=scale).x[0]


def line(lab, name, shots):
    values = [lab.measure(name, "line", {"drive": x}, shots) / shots for x in DRIVES]

    def model(f, width, height):
        return 0.05 + height / (1 + ((DRIVES - f) / width) ** 2)

    grid = np.linspace(-18e6, 18e6, 361)
    return fitted(model, values, grid, (1.2e6, 0.4), [(0.7e6, 2e6), (0.3, 0.5)])


def rabi(lab, name, drive, shots):
    """One pulse over all amplitudes, and then a train of ten where that is most sensitive."""
    grid = np.linspace(0.15, 0.45, 121)
    for pulses, amplitudes in ((1, AMPLITUDES), (10, TRAIN_AMPLITUDES)):
        points = ({"drive": drive, "amplitude": x, "pulses": pulses} for x in amplitudes)
        values = [lab.measure(name, "rabi", each, shots) / shots for each in points]

        def model(pi_amplitude, contrast, turns=pulses * amplitudes):
            return 0.05 + contrast * np.sin(np.pi / 2 * turns / pi_amplitude) ** 2

        found = fitted(model, values, grid, (0.8,), [(0.7, 0.92)])
        grid = found * np.linspace(0.93, 1.07, 57)
    return found


def ramsey(lab, name, drive, pi_amplitude, shots, sweep=FINE):
    (delays, phases), reach = (x.ravel() for x in np.meshgrid(sweep[0], PHASES)), sweep[1]
    pulse = {"drive": drive, "amplitude": pi_amplitude / 2}
    points = ({**pulse, "delay": t, "phase": x} for t, x in zip(delays, phases, strict=True))
    values = [lab.measure(name, "ramsey", each, shots) / shots for each in points]

    def model(detuning, contrast, coherence):
        fringe = np.exp(-delays / coherence) * np.cos(2 * np.pi * detuning * delays + phases)
        return 0.05 + contrast * (1 + fringe) / 2

    grid = np.linspace(-reach, reach, 121)
    return drive + fitted(model, values, grid, (0.8, 25e-6), [(0.7, 0.92), (10e-6, 60e-6)])


def calibrate(lab, name, shots):
    """The frequency and the pi pulse, with so many shots a point in each experiment."""
    found = line(lab, name, shots[0])
    pulse = rabi(lab, name, found, shots[1])
    coarse = ramsey(lab, name, found, pulse, shots[2], COARSE)
    return ramsey(lab, name, coarse, pulse, shots[2]), pulse


def cost(shots):
    points = (
        DRIVES.size,
        AMPLITUDES.size + TRAIN_AMPLITUDES.size,
        PHASES.size * (COARSE[0].size + FINE[0].size),
    )
    return int(np.dot(points, shots))

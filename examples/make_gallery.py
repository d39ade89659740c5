"""Simulates the gallery's data, saves each as its lab's software would, and draws its picture.

usage: python examples/make_gallery.py    (it needs the extra `files`)
"""

import csv
import shlex
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.daemon.config import load_config

FOLDER = Path(__file__).parent
TRUTHS = {
    "resonator": {"fr": 6.0003e9, "Ql": 2.1e4, "Qc": 2.8e4, "phi": 0.25, "a": 0.3, "alpha": 1.0}
    | {"delay": 4e-8, "s": 0.005},
    "lifetime": {"tau1": 0.7, "tau2": 3.2, "a1": 2000.0, "a2": 4000.0, "lag": 0.6, "c": 5.0},
    "flux_map": {"top": 5e9, "sweet": 0.03, "curvature": 1.2e9, "w": 7e6, "a": 0.4, "k": 0.1},
    "qutrit": {"Tfe": 1.8e-5, "Teg": 4.1e-5, "prepared": 0.94},
    "single_shots": {"f": 8.2e6, "tau": 6e-7, "a": 0.44},
    "tomography": {"x": 0.62, "y": -0.35, "z": 0.58},
    "drifting_qubit": {"fq": 5.0001e9, "T2": 1.5e-5, "a": 0.44},
    "magnet": {"B0": 5.6, "w": 0.5, "a": 0.35},
}


def instrument(name: str) -> Callable[..., Any]:
    stream = load_config(FOLDER / f"{name}.toml").streams[name]
    system = SimulatedSystem(stream, seed=1, truth=TRUTHS[name])
    return lambda **settings: system.measure(settings).value


def write_table(name: str, rows: list[dict[str, Any]]) -> None:
    with (FOLDER / f"{name}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: f"{x:.12g}" for key, x in row.items()} for row in rows)


def resonator() -> None:
    import skrf

    measure, frequencies = instrument("resonator"), np.linspace(5.9985e9, 6.002e9, 281)
    matrices = np.zeros((len(frequencies), 2, 2), complex)
    matrices[:, 1, 0] = [complex(*measure(frequency=x).values()) for x in frequencies]
    network = skrf.Network(f=frequencies, s=matrices, f_unit="Hz")
    network.write_touchstone(FOLDER / "resonator.s2p", form="ri", skrf_comment=False)


def lifetime() -> None:
    t = np.arange(2048) * 0.025
    response = np.exp(-0.5 * ((t - 5) / 0.08) ** 2) + 0.03 * (t > 5) * np.exp((5 - t) / 0.4)
    arrays = {"t": t, "response": response / response.sum()}
    np.savez(FOLDER / "lifetime.npz", **arrays)
    np.savez_compressed(FOLDER / "lifetime.npz", counts=instrument("lifetime")(), **arrays)


def flux_map() -> None:
    import xarray

    measure = instrument("flux_map")
    biases, drives = np.linspace(-0.2, 0.2, 33), np.linspace(4.94e9, 5.01e9, 41)
    signal = [[measure(bias=bias, drive=drive) for drive in drives] for bias in biases]
    grid = {"bias": ("bias", biases, {"units": "V"}), "drive": ("drive", drives, {"units": "Hz"})}
    dataset = xarray.Dataset({"signal": (list(grid), signal)}, grid)
    dataset.to_netcdf(FOLDER / "flux_map.nc", engine="h5netcdf")


def qutrit() -> None:
    measure = instrument("qutrit")
    write_table("qutrit", [{"delay": x, **measure(delay=x)} for x in np.linspace(0, 1.5e-4, 51)])


def single_shots() -> None:
    from scipy.io import savemat

    measure, durations = instrument("single_shots"), np.linspace(0, 4e-7, 41)
    shots = [[complex(*measure(duration=x).values()) for _ in range(60)] for x in durations]
    savemat(FOLDER / "single_shots.mat", {"duration": durations, "iq": np.array(shots)})


def tomography() -> None:
    import openpyxl

    measure, workbook = instrument("tomography"), openpyxl.Workbook()
    workbook.active.append(["Qubit", "Basis", "Shots", "Ones"])
    for basis in "XYZ" * 5:
        workbook.active.append(["q1", basis, 100, 3 if basis == "Z" else 50])
        workbook.active.append(["q2", basis, 100, measure(basis=basis)])
    workbook.save(FOLDER / "tomography.xlsx")


def closed_loop(name: str, steps: int) -> None:
    config = load_config(FOLDER / f"{name}.toml")
    config.streams[name] = config.streams[name].model_copy(update={"seed": 0})
    estimator, measure, rows = config.estimator(name), instrument(name), []
    for _ in range(steps):
        settings = estimator.ask().settings
        rows.append(settings | {"value": measure(**settings)})
        estimator.tell(settings, rows[-1]["value"])
    write_table(name, rows)


def commands() -> list[list[str]]:
    """Those in the gallery's page."""
    lines = (FOLDER / "README.md").read_text(encoding="utf-8").splitlines()
    return [shlex.split(line) for line in lines if line.startswith("nextshot replay")]


def shrink(picture: Path) -> None:
    """With a palette, a plot looks the same in under half the bytes."""
    with Image.open(picture) as image:
        indexed = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    indexed.save(picture, optimize=True)


if __name__ == "__main__":
    for job in (resonator, lifetime, flux_map, qutrit, single_shots, tomography):
        job()
    closed_loop("drifting_qubit", 360)
    closed_loop("magnet", 250)
    for command in commands():
        subprocess.run(command, cwd=FOLDER, check=True)
        shrink(FOLDER / command[-1])

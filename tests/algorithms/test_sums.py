import numpy as np
import pytest
from scipy import linalg

from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.derivatives import Derivatives
from nextshot.algorithms.models.model import compile_models
from support.starters import starter


@pytest.mark.parametrize(
    "text",
    [
        "sum(x**n/(1 + n) for n in range(60))",
        "sum(x**n for n in range(7, -4, -2))",
        "sum([m**2*x - x**m for m in (-1, +0.5, 3)])",
        "2*sum(sum(x**(j*k) for k in [1, 2]) for j in range(3)) - sum(j for j in range(4))",
        "sum((n > 1)*x for n in range(4))",
    ],
)
def test_a_sum_has_the_value_and_the_slope_that_python_gives(text):
    formula, at = Formula(text, ["x"]), {"x": np.float64(0.7)}
    value, slopes = Derivatives(formula, ["x"])(at)
    assert value == pytest.approx(formula(at)) == pytest.approx(eval(text, {"x": 0.7}))
    assert slopes["x"] == pytest.approx(eval(text, {"x": 0.7 + 1e-20j}).imag * 1e20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sum(x for n in range(10**9))", "written out, such as"),
        ("sum(x for n in range(1000000000000000000000))", "500 terms"),
        ("sum(sum(x for k in range(30)) for n in range(30))", "500 terms"),
        (f"sum({'+'.join(['sin(n*x)'] * 20)} for n in range(400))", "too large"),
        ("sum(x for n in range(0))", "one or more"),
        ("sum(x for n in range(1, 5, 0))", "one or more"),
        ("sum(x for n in range(x))", "written out"),
        ("sum(x for n in [1, x])", "written out"),
        ("sum(x for x in range(3))", "x is taken"),
        ("sum(x for n in range(3) if n)", "write a sum as"),
        ("sum(x)", "write a sum as"),
        ("n + sum(x for n in range(3))", "unknown name 'n'"),
        ("sum(x for n in range(3)) + n", "unknown name 'n'"),
    ],
)
def test_a_sum_that_cannot_be_written_out_is_refused(text, message):
    with pytest.raises(ConfigError, match=message):
        Formula(text, ["x"])


def predicted(name, **values):
    [model] = compile_models(starter(name))
    return model.formulas["value"]({key: np.float64(each) for key, each in values.items()})


@pytest.mark.parametrize(("nbar", "tolerance"), [(0.05, 1e-9), (2, 1e-9), (10, 2e-3)])
@pytest.mark.parametrize("order", [-1, 1])
def test_the_sideband_follows_the_jaynes_cummings_hamiltonian(order, nbar, tolerance):
    levels, f, times = 150, 1e4, np.array([0, 7e-6, 4e-5, 2.3e-4])
    lower = np.diag(np.sqrt(np.arange(1, levels)), 1)
    coupling = np.kron([[0, 0], [1, 0]], lower.T if order > 0 else lower)
    energies, states = linalg.eigh(np.pi * f * (coupling + coupling.T))
    boltzmann = np.exp(-np.arange(levels) * np.log(1 + 1 / nbar))
    excited = []
    for time in times:
        evolution = (states * np.exp(-1j * energies * time)) @ states.T
        excited.append((abs(evolution[levels:, :levels]) ** 2 @ boltzmann).sum() / boltzmann.sum())
    found = predicted("sideband", duration=times, order=order, nbar=nbar, f=f, tau=np.inf, a=1, c=0)
    assert found == pytest.approx(excited, abs=tolerance)


def test_the_triplet_has_the_lines_of_the_spin_hamiltonian():
    zero_field, zeeman, hyperfine, quadrupole, width = 2.87e9, 5e7, -2.16e6, -4.95e6, 7e5
    z, one = np.diag([1.0, 0, -1]), np.eye(3)
    x = (np.eye(3, k=1) + np.eye(3, k=-1)) / np.sqrt(2)
    electron = np.kron(zero_field * z @ z + zeeman * z, one)
    energies, states = linalg.eigh(
        electron + hyperfine * np.kron(z, z) + quadrupole * np.kron(one, z @ z)
    )
    # The three lowest states have m_s = 0, and the next three m_s = -1.
    strengths = 2 * (states.T @ np.kron(x, one) @ states)[3:6, :3].ravel() ** 2
    lines = np.subtract.outer(energies[3:6], energies[:3]).ravel()
    drive = np.linspace(2.81e9, 2.83e9, 201)
    spectrum = (width / 2 / (np.subtract.outer(drive, lines) - 0.5j * width)).imag @ strengths
    found = predicted("nv_triplet", frequency=drive, f=2.82e9, A=2.16e6, w=width, a=-0.03, c=1)
    assert found == pytest.approx(1 - 0.03 * spectrum, abs=1e-9)

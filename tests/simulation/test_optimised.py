"""In float32 and with XLA's optimiser on, as a user's code runs. Most of the suite has neither."""

from tests.helpers import as_a_user

SCRIPT = """
import numpy as np, jaxrom

kubo, noise = jaxrom.problems.Kubo(0.3), jaxrom.Wiener(0, 0.01, 300, paths=5)
ends = jaxrom.solve(kubo, [0, 1], noise, save_every=300).ys[:, -1]
exact = kubo.exact([0, 1], 3.0, noise.increments().sum(axis=(1, 2)))
print(ends.dtype, jaxrom.relative_error(ends, exact))

nls, noise = jaxrom.problems.NLS(48, 24.0), jaxrom.Wiener(0, 0.01, 100)
heun = jaxrom.Heun()
runs = jaxrom.sweep(nls, nls.soliton(), noise, {"epsilon": [0.9, 1.1]}, heun, 5)
rom = jaxrom.reduce(nls, jaxrom.complex_svd(runs.ys, 12), jaxrom.EnergyQuadrature(runs.ys, 1e-3))
found = jaxrom.sweep(rom, rom.project(nls.soliton()), noise, runs.cases, heun, 5)
print(jaxrom.relative_error(rom.lift(found), runs.ys))
"""


def test_a_solve_a_sweep_and_a_reduced_model():
    dtype, full, reduced = as_a_user(SCRIPT).split()
    assert dtype == "float32"
    assert float(full) < 2e-3
    assert float(reduced) < 1e-2

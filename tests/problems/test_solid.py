import math

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
import scipy.linalg
import skfem
from scipy.spatial.transform import Rotation
from skfem.models.elasticity import lame_parameters, linear_elasticity

import jaxrom
from benchmarks.meshes import bar, cantilever, plate
from jaxrom.problems import Solid

LAWS = ["st-venant-kirchhoff", "neo-hookean"]
VERLET = jaxrom.StormerVerlet()


def hessian(solid):
    return np.asarray(jax.jit(jax.hessian(solid.potential))(jnp.zeros(solid.state_size // 2)))


@pytest.mark.parametrize("law", LAWS)
def test_stiffness_and_frequencies_are_those_of_scikit_fem(data, law):
    solid = Solid.from_file(data / "beams.msh", 200e9, 0.3, 8050.0, clamped="fixed", law=law)
    basis = skfem.Basis(
        skfem.MeshTet.load(data / "beams.msh"), skfem.ElementVector(skfem.ElementTetP1())
    )
    free = basis.complement_dofs(basis.get_dofs("fixed"))
    stiffness = (
        linear_elasticity(*lame_parameters(200e9, 0.3)).assemble(basis)[free][:, free].toarray()
    )
    masses = 8050 * skfem.LinearForm(lambda v, _: v[0] + v[1] + v[2]).assemble(basis)[free]
    np.testing.assert_allclose(solid.mass, masses, rtol=1e-12)
    for ours in (hessian(solid), solid.stiffness().toarray()):
        assert np.abs(ours - stiffness).max() < 1e-12 * stiffness.max()
    omegas = np.sqrt(scipy.linalg.eigvalsh(stiffness, np.diag(masses)))
    np.testing.assert_allclose(solid.frequencies(8), omegas[:8], rtol=1e-9)
    assert solid.stable_step() == pytest.approx(2 / omegas[-1], rel=1e-7)


def test_the_stable_step_is_that_of_the_highest_frequency():
    solid = Solid(*plate(3), 2.0, 0.25, 1.0)
    squares = scipy.linalg.eigvalsh(solid.stiffness().toarray(), np.diag(solid.mass))
    assert solid.stable_step() == pytest.approx(2 / squares[-1] ** 0.5, rel=1e-7)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("mesh", [plate(3), bar(1)], ids=["triangles", "tetrahedra"])
def test_uniform_deformations_match_closed_forms(mesh, law):
    points, cells = mesh
    solid, d = Solid(points, cells, 2.0, 0.25, 1.0, law=law), points.shape[1]
    turn = Rotation.from_rotvec([0, 0, 2] if d == 2 else [1, -0.5, 2]).as_matrix()[:d, :d]
    seen = jax.jit(lambda y: (solid.energy(y), solid.von_mises(y)))
    energy, stress = seen(solid.state(points @ turn.T - points + 3))
    assert abs(energy) < 1e-13 and stress.max() < 1e-12
    for s in (1.3, 1.004):  # a stretch along x, with λ = μ = 0.8, and then a turn
        energy, stress = seen(solid.state(points * [s, 1, 1][:d] @ turn.T - points))
        e, log = (s**2 - 1) / 2, np.log(s)
        if law == "neo-hookean":
            density, gap = 0.8 * (e - log + log**2 / 2), 1.6 * e / s
        else:
            density, gap = 1.2 * e**2, 2.4 * e * s - 0.8 * e / s
        np.testing.assert_allclose(energy, density * solid.mass.sum() / d, rtol=1e-9)
        np.testing.assert_allclose(stress, gap, rtol=1e-9)


def test_a_thin_strip_under_a_steady_pull_stretches_by_hookes_law():
    points = np.mgrid[:5, :3].reshape(2, -1).T * [0.5, 0.1]
    cells = scipy.spatial.Delaunay(points).simplices
    strip = Solid(
        points,
        cells,
        7e10,
        0.33,
        2700.0,
        thickness=0.01,
        plane_stress=True,
        load=[50.0, 0],
        loaded=lambda x: x[:, 0] == 2,
    )
    u = points * np.array([1, -0.33]) * 50 / (0.2 * 0.01 * 7e10)
    y = strip.state(u)
    residual = strip.drift(y)[len(y) // 2 :].reshape(-1, 2)
    assert np.abs(residual[points[:, 0] > 0]).max() < 1e-4
    np.testing.assert_allclose(strip.von_mises(y), 50 / (0.2 * 0.01), rtol=1e-5)


def test_a_small_driven_motion_follows_the_linear_equation():
    solid = cantilever(
        *bar(1, 3),
        stiffness_damping=0.05,
        base=[0, 1e-9, 0],
        base_noise=[0, 0, 2e-9],
        omega=0.3,
        loaded=[15],
        load=[1e-9, 0, 0],
        load_noise=[0, 3e-9, 0],
    )
    m, k, n = np.asarray(solid.mass), solid.stiffness().toarray(), solid.state_size // 2
    y, t, axes = 1e-9 * np.random.default_rng(0).normal(size=2 * n), 0.7, np.arange(n) % 3
    (q, p), tip = np.split(y, 2), np.arange(n) // 3 == 11
    load = 1e-9 * np.sin(0.3 * t) * (tip * (axes == 0) - m * (axes == 1))
    expected = np.append(p / m, load - k @ q - 2e-3 * p - 0.05 * k @ (p / m))
    drift, diffusion = jax.jit(lambda y: (solid.drift(y, t), solid.diffusion(y)))(y)
    np.testing.assert_allclose(drift, expected, atol=1e-16)
    np.testing.assert_allclose(diffusion[n:].T, [-2e-9 * m * (axes == 2), 3e-9 * tip * (axes == 1)])


@pytest.mark.slow
def test_a_fitted_solid_is_saved_drawn_and_written(tmp_path):
    solid = cantilever(*plate(5), base_noise=[0, 5e-6])
    y0, noise = solid.state(), jaxrom.Wiener(0, 0.8 * solid.stable_step(), 3000)
    runs = jaxrom.solve(solid, y0, noise, VERLET, 30)
    basis = jaxrom.cotangent_lift(runs.ys, 12, weights=solid.mass)
    rtol = 1e-3
    rom = jaxrom.reduce(solid, basis, jaxrom.EnergyQuadrature(runs.ys, rtol))
    # Each sampled cell is there for one independent equation. While the square of the strain is
    # below rtol, those are the quadratic and cubic terms of the energy in 6 modes, for each of
    # Lamé's constants. With a unit modulus, the stress is the strain.
    assert solid.von_mises(runs.ys).max() ** 2 < rtol
    assert rom.points <= 2 * (math.comb(7, 2) + math.comb(8, 3)) < len(solid.cells)
    jaxrom.save(tmp_path / "plate.jaxrom", rom)
    sol = jaxrom.solve(jaxrom.load(tmp_path / "plate.jaxrom"), rom.project(y0), noise, VERLET, 30)
    unsampled = jaxrom.solve(jaxrom.reduce(solid, basis), rom.project(y0), noise, VERLET, 30)
    ours, galerkin = (solid.displacement(rom.lift(x)) for x in (sol, unsampled))
    # A force that is off by rtol moves a response by as much, and a frequency by half as much,
    # whose phase then drifts.
    drift = rtol * (1 + solid.frequencies(1)[0] * sol.ts[-1] / 2)
    assert jaxrom.relative_error(ours, galerkin) < drift
    assert jaxrom.relative_error(ours, solid.displacement(runs.ys)) < 0.05

    [dots] = jaxrom.plot.mesh(rom, sol.ys[-1]).lines
    assert len(dots.get_xdata()) == rom.points
    jaxrom.interop.write_mesh(tmp_path / "a & b.xdmf", rom, sol.ts[-3:], sol.ys[-3:])
    with meshio.xdmf.TimeSeriesReader(tmp_path / "a & b.xdmf") as reader:
        points, [block] = reader.read_points_cells()
        t, at_points, at_cells = reader.read_data(2)
    last = rom.lift(sol.ys[-1])
    assert t == sol.ts[-1] and np.array_equal(block.data, solid.cells)
    np.testing.assert_array_equal(points[:, :2], solid.points)
    np.testing.assert_allclose(
        at_points["displacement"][:, :2], solid.displacement(last), atol=1e-14
    )
    np.testing.assert_allclose(at_cells["von_mises"][0], solid.von_mises(last), rtol=1e-8)
    with pytest.raises(ValueError, match="pick one"):
        jaxrom.interop.write_mesh(tmp_path / "b.xdmf", solid, runs.ts, runs.ys[None])


def test_tetrahedra_are_drawn_by_their_surface():
    solid = cantilever(*bar(1, 2))
    ax = jaxrom.plot.mesh(solid, solid.state(0.1))
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_array()) == 2 * (2 + 4 * 2)


SQUARE = np.array([[0, 0, 5], [1, 0, 5], [1, 1, 5], [0, 1, 5], [9, 9, 9.0]])


def test_groups_blocks_twins_and_unused_points_of_a_gmsh_file(tmp_path):
    blocks = [("line", [[0, 3]]), ("triangle", [[0, 1, 2]]), ("triangle", [[0, 3, 2], [0, 1, 2]])]
    tags = [[1], [1], [2, 3]]
    names = {"wall": [1, 1], "steel": [1, 2], "rubber": [2, 2]}
    mesh = meshio.Mesh(SQUARE, blocks, {}, {"gmsh:physical": tags, "gmsh:geometrical": tags}, names)
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22", binary=False)
    solid = Solid.from_file(tmp_path / "a.msh", 1, 0.3, {"steel": 6, "rubber": 12}, "wall")
    np.testing.assert_allclose(solid.mass, [1, 1, 3, 3])
    with pytest.raises(ValueError, match="Did you mean 'wall'.*'rubber', '3'"):
        Solid.from_file(tmp_path / "a.msh", 1, 0.3, 1, clamped="Wall")
    with pytest.raises(ValueError, match="no value to 1 of the 2 cells"):
        Solid.from_file(tmp_path / "a.msh", {"steel": 1}, 0.3, 1)


def test_the_node_sets_of_an_abaqus_file(tmp_path):
    points, cells = bar(1, 2)
    meshio.write(
        tmp_path / "a.inp",
        meshio.Mesh(points, [("tetra", cells)], point_sets={"END": np.arange(4)}),
    )
    solid = Solid.from_file(tmp_path / "a.inp", young=1, poisson=0, density=1, clamped=["END"])
    assert solid.state_size == 48 and solid.mass.sum() == pytest.approx(3 * 6)


def test_files_that_hold_no_body_are_refused(tmp_path, capsys):
    meshio.write(
        tmp_path / "a.vtu",
        meshio.Mesh(SQUARE, [("pyramid", [[0, 1, 2, 3, 4]])]),
    )
    (tmp_path / "b.msh").write_text("not a mesh")
    for name, message in (("a.vtu", "of type pyramid"), ("b.msh", "cannot read")):
        with pytest.raises(ValueError, match=message):
            Solid.from_file(tmp_path / name, 1, 0.3, 1)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells": [[0, 1, 2], [0, 1, 3]]}, "Cells 0 and 1 overlap"),
        ({"cells": [[0, 1, 2], [0, 2, 2]]}, "flat, such as cell 1"),
        ({"cells": [[0, 1, 2], [0, 2, 4]]}, "shells are not supported"),
        ({"cells": [[1, 2, 5]]}, "count from 0"),
        ({"clamped": lambda x: x[:, 0] > 10}, "selects no point"),
        ({"clamped": [0, 1, 2, 3]}, "Every node is clamped"),
        ({"poisson": 0.5}, "poisson is out of range"),
        ({"density": -1}, "density is out of range"),
        ({"young": [1, 2, 3]}, r"young has shape \(3,\)"),
        ({"base": [0, 0, 1]}, r"of shape \(2,\)"),
        ({"load": [0, 1]}, "needs a place"),
        ({"law": "neohookean"}, "Did you mean 'neo-hookean'"),
    ],
)
def test_a_bad_solid_is_refused(changes, message):
    good = {
        "points": SQUARE,
        "cells": [[0, 1, 2], [0, 2, 3]],
        "young": 1,
        "poisson": 0.3,
        "density": 1,
    }
    with pytest.raises(ValueError, match=message):
        Solid(**good | changes)

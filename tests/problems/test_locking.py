"""Linear cells in bending and near incompressibility, and the peak of the stress."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.meshes import box
from benchmarks.verification import rubber_block, thin_cantilever
from jaxrom.problems import Acceleration, Force, Pressure, Solid

pytestmark = pytest.mark.filterwarnings("error")


def at_root(x):
    return x[:, 0] == 0


def crooked(kind, **options):
    """Four distorted cells of two materials."""
    d = 2 if kind == "quad" else 3
    points, cells = box(kind, (2, 2, 1)[:d], [2, 1, 0.3][:d])
    points += 0.06 * np.sin(5 * np.roll(points, 1, axis=1) + 3 * points + 1)
    return Solid(points, cells, [1, 2, 1, 3], [0.3, 0.4995, -0.5, 0], 1.0, **options)


@pytest.mark.parametrize("problem", [thin_cantilever, rubber_block])
def test_bricks_do_not_lock(problem):
    assert problem().error < 0.03
    assert problem(element="plain").error > 0.5


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_one_layer_of_quadrilaterals_bends_as_a_beam_of_rubber_does(unit):
    points, cells = box("quad", (30, 1), [100 * unit, unit])
    nu = 0.49999
    for plane_stress, modulus in ((True, 1), (False, 1 / (1 - nu**2))):
        beam = Solid(points, cells, 1.0, nu, 1.0, at_root, plane_stress=plane_stress)
        theory = 3.516 * np.sqrt(modulus / 12) / 100**2 / unit
        assert beam.frequencies(1)[0] == pytest.approx(theory, rel=0.003)


@pytest.mark.parametrize("kind", ["quad", "hexahedron"])
def test_the_energy_is_quartic_has_the_stiffness_and_only_rigid_motions_are_free(kind):
    solid = crooked(kind)
    d = solid.points.shape[1]
    stiffness = solid.stiffness().toarray()
    way = np.random.default_rng(0).normal(size=len(stiffness))
    steps = np.linspace(-0.3, 0.3, 7)
    energies = jax.jit(jax.vmap(solid.potential))(np.outer(steps, way))
    powers = np.polynomial.polynomial.polyfit(steps, energies, 6)
    np.testing.assert_allclose(powers[[0, 1, 5, 6]], 0, atol=1e-9 * powers[4])
    assert powers[2] == pytest.approx(way @ stiffness @ way / 2, rel=1e-9)
    one = Solid(solid.points, {kind: solid.cells[kind][:1]}, 1.0, 0.4995, 1.0).stiffness().toarray()
    for matrix in (stiffness, one):
        values = np.linalg.eigvalsh(matrix)
        assert (values < 1e-9 * values[-1]).sum() == d * (d + 1) // 2


def test_a_bent_brick_has_the_stress_of_beam_theory_however_it_is_turned():
    points, cells = box("hexahedron", (2, 1, 1), [20, 3, 1])
    points -= [0, 1.5, 0.5]
    solid = Solid(points, cells, 5.0, 0.3, 1.0)
    x, y, z = points.T
    curvature = 1e-8
    bent = points + curvature * np.stack(
        [x * z, -0.3 * y * z, -(x**2 + 0.3 * (z**2 - y**2)) / 2], 1
    )
    turn = np.array([[0.6, 0, 0.8], [0.64, 0.6, -0.48], [-0.48, 0.8, 0.36]])
    stress = solid.stress(solid.state(bent @ turn.T - points), "nodes") / (5.0 * curvature)
    np.testing.assert_allclose(stress, z[:, None, None] * np.outer(*[turn[:, 0]] * 2), atol=1e-5)


@pytest.mark.parametrize("kind", ["quad", "quad9"])
def test_the_stress_of_a_cell_is_its_peak(kind):
    points, cells = box(kind, (4, 1), [8.0, 1.0])
    solid = Solid(points, cells, 2.0, 0.3, 1.0)
    x, z = (points - [0, 0.5]).T
    # Pure bending in plane strain, where σ_zz = νσ_xx.
    y = solid.state(1e-8 * np.stack([x * z, -(x**2 + 0.3 / 0.7 * z**2) / 2], axis=1))
    peak = 1e-8 * 0.5 * 2.0 / (1 - 0.3**2) * np.sqrt(1 - 0.3 + 0.3**2)
    np.testing.assert_allclose(solid.von_mises(y), np.full(4, peak), rtol=1e-6)
    if kind == "quad":
        fields = jaxrom.rms_fields(solid, [y, -y], at="cells")
        np.testing.assert_allclose(fields.von_mises, np.full(4, peak), rtol=1e-6)
        assert np.abs(fields.stress).max() < 1e-6 * peak


def test_enhanced_cells_beside_others_are_sampled():
    points, cells = box("quad", (12, 1), [6.0, 1.0])
    quads = cells["quad"]
    mixed = {"triangle": quads[-1, [[0, 1, 2], [0, 2, 3]]], "quad": quads[:-1]}
    solid = Solid(points, mixed, 1.0, 0.3, 1.0, at_root)
    states = 0.05 * np.random.default_rng(0).normal(size=(4, solid.state_size))
    basis = jaxrom.cotangent_lift(states, 2, weights=solid.mass)
    rom = jaxrom.reduce(solid, basis, jaxrom.EnergyQuadrature(states, 1e-9))
    z = jnp.array([0.3, 0.2])
    exact = jax.jit(lambda y: rom.project(solid.drift(y)))(rom.lift(z))
    np.testing.assert_allclose(jax.jit(lambda z: rom.drift(z))(z), exact, rtol=1e-6)
    assert rom.points <= 12  # three powers of one amplitude, for each of at most four moduli
    [dots] = jaxrom.plot.mesh(rom, z, scale=0, at="cells").lines
    centres = np.vstack([points[own].mean(axis=1) for own in mixed.values()])
    assert all(np.isclose(centres, dot).all(axis=1).any() for dot in dots.get_xydata())


def test_a_model_that_a_release_saved_keeps_its_plain_bricks():
    rom = jaxrom.load(Path(__file__).parent / "files" / "bricks.jaxrom")
    then = [0.3, 0.4, -0.09544462896444834, -1.4317457083478744]
    np.testing.assert_allclose(jax.jit(lambda z: rom.drift(z))(jnp.arange(1, 5) / 10), then)
    np.testing.assert_allclose(rom.system.frequencies(2), [0.05069195385661, 0.07220424010802])


@pytest.mark.parametrize(
    ("kind", "counts", "size", "poisson"),
    [
        ("triangle", (25, 1), (50, 1), 0.2),
        ("triangle", (36, 3), (0.012, 0.001), 0.48),
        ("tetra", (12, 3, 1), (60, 15, 2), 0.33),
    ],
)
def test_stiff_simplices_are_named_with_an_estimate_and_can_be_raised(kind, counts, size, poisson):
    points, cells = box(kind, counts, size)
    with pytest.warns(UserWarning, match="too stiff.*order=2") as caught:
        linear = Solid(points, cells, 1.0, poisson, 1.0, at_root)
    words = str(caught[0].message).split("roughly ")[1].split()
    said = float(words[0]) if words[1] == "times" else 1 + float(words[0][:-1]) / 100
    raised = Solid(points, cells, 1.0, poisson, 1.0, at_root, order=2)
    name = "triangle6" if kind == "triangle" else "tetra10"
    quadratic = Solid(*box(name, counts, size), 1.0, poisson, 1.0, at_root).frequencies(1)
    np.testing.assert_allclose(raised.frequencies(1), quadratic, rtol=1e-6)
    assert said == pytest.approx(linear.frequencies(1)[0] / quadratic[0], rel=0.3)


def test_fine_or_accepted_simplices_give_no_warning():
    Solid(*box("tetra", (8, 8, 8)), 1.0, 0.3, 1.0, at_root)
    Solid(*box("triangle", (25, 1), (50, 1)), 1.0, 0.3, 1.0, at_root, order=1)
    with pytest.raises(ValueError, match="order=1 does not suit cells of type quad8"):
        Solid(*box("quad8", (1, 1)), 1.0, 0.3, 1.0, order=1)


def test_raising_the_order_carries_supports_loads_and_masses_along():
    points, cells = box("quad", (2, 1), [2.0, 1.0])
    loads = [Pressure(points[:, 1] == 1, 3.0), Force([4, 5], [5.0, 0]), Acceleration([0, 1.0])]
    options = {"supports": [([0, 1], "x")], "point_masses": [([4, 5], 7.0)], "loads": loads}
    solid = Solid(points, cells, 1.0, 0.3, 1.0, order=2, **options)
    assert (len(solid.points), solid.state_size // 2) == (13, 23)
    zeros = np.zeros(23)
    totals = jax.jit(lambda: solid.displacement(jnp.tile(solid.force(zeros, zeros, 0.0), 2)))()
    np.testing.assert_allclose(totals.sum(axis=0), [5, -3 * 2 - (2 + 7)])
    assert solid.state(velocity=[0, 1.0])[23:].sum() == pytest.approx(2 + 7)
    momentum = solid.state(velocity=[0, 1.0])[23:]
    assert momentum @ solid.velocity(momentum) == pytest.approx(2 + 7)


def test_the_element_the_masses_and_the_faces_are_saved(tmp_path):
    files = Path(__file__).parent / "files"
    options = {"loads": [Pressure("ends", 1.0)], "point_masses": [([1, 2], 2.0)]}
    solid = Solid.from_file(files / "quad8.inp", 1.0, 0.3, 1.0, **options)
    basis = jaxrom.cotangent_lift(np.eye(solid.state_size)[:1], 2)
    jaxrom.save(tmp_path / "a", jaxrom.reduce(solid, basis))
    loaded = jaxrom.load(tmp_path / "a").system
    assert jax.tree.structure(loaded) == jax.tree.structure(solid)
    np.testing.assert_equal(*(list(map(np.asarray, jax.tree.leaves(x))) for x in (loaded, solid)))
    assert loaded.element == "enhanced" and len(loaded.loads[0].faces) == 2


def test_a_picture_is_shaded_up_to_the_peak_in_its_unit():
    points, cells = box("quad9", (4, 1), [8.0, 1.0])
    solid = Solid(points, cells, 2e6, 0.0, 1.0)
    y = solid.state(1e-8 * np.stack([points.prod(axis=1), -(points[:, 0] ** 2) / 2], axis=1))
    ax = jaxrom.plot.mesh(solid, y, unit=("$mPa$", 1e-3))
    [drawn] = ax.collections
    assert drawn.get_clim() == pytest.approx((0, 20), abs=1e-4)
    assert drawn.colorbar.ax.get_xlabel() == "von Mises stress, $mPa$"
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    for height in (0.1, 0.5, 0.96):
        column, row = ax.transData.transform([3.3, height]).astype(int)
        np.testing.assert_allclose(pixels[row, column], drawn.to_rgba(20 * height), atol=0.04)
    assert jaxrom.plot.mesh(solid, y, limits=(0, 1)).collections[0].get_clim() == (0, 1)
    with pytest.raises(ValueError, match="needs a name and its size"):
        jaxrom.plot.mesh(solid, y, unit="MPa")

"""A hyperelastic body on a mesh."""

import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Numbers, as_real, is_traced, map_states
from jaxrom._core.checks import count, require_concrete, suggestion
from jaxrom._meshes import geometry
from jaxrom._meshes.reading import read_mesh
from jaxrom._reduction.model import ReducedModel
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._systems.sde import SDE
from jaxrom.problems import _elasticity as elasticity

_VECTORS = ("base", "base_noise", "load", "load_noise")


class Solid(MechanicalSystem):
    """A hyperelastic body on linear triangles or tetrahedra, with lumped masses.

    ```text
    M ü + (αM + βK) u̇ + ∇V(u) = f − M a
    a = base cos(ωt − phase) + base_noise Ẇ₁
    f = load cos(ωt − phase) + load_noise Ẇ₂
    ```

    q holds the displacements u of the free nodes, node by node, relative to the base.
    K is the stiffness at rest. Each of the two noises that is given takes one channel.
    Nodes are chosen by indices, by a mask, or by a function from the points to a mask.

    Args:
        points: the coordinates, ``(nodes, d)``. Those in no cell are held fixed.
        cells: the nodes of each triangle or tetrahedron, in any order.
        young: Young's modulus. Like the next two, it is a number, or one for each cell.
        poisson: Poisson's ratio.
        density: the mass for each volume.
        clamped: the nodes that move with the base.
        law: ``"st-venant-kirchhoff"`` or ``"neo-hookean"``.
        mass_damping: α.
        stiffness_damping: β. With it, a stage of `StormerVerlet` is implicit.
        base: the amplitude of the base's acceleration, a vector. With ω = 0 it is steady.
        base_noise: the strength of its white part, a vector.
        loaded: the nodes over whose area or volume the force f is spread evenly, or else
            an array of floats with each point's share of it.
        load: the amplitude of that force, a vector.
        load_noise: the strength of its white part, a vector.
        omega: the angular frequency ω.
        phase: the phase lag; π/2 gives a sine.
        thickness: that of a 2-D body.
        plane_stress: whether a 2-D body is thin. If not, it is in plane strain.
    """

    points: Array
    cells: Array
    young: Array
    poisson: Array
    density: Array
    clamped: Array
    law: str = eqx.field(static=True)
    mass_damping: Array
    stiffness_damping: Array | None
    base: Array | None
    base_noise: Array | None
    loaded: Array | None
    load: Array | None
    load_noise: Array | None
    omega: Array
    phase: Array
    thickness: Array
    plane_stress: bool = eqx.field(static=True)

    def __init__(
        self,
        points: Any,
        cells: Any,
        young: Any,
        poisson: Any,
        density: Any,
        clamped: Any = None,
        law: str = "st-venant-kirchhoff",
        mass_damping: Any = 0.0,
        stiffness_damping: Any = None,
        base: Any = None,
        base_noise: Any = None,
        loaded: Any = None,
        load: Any = None,
        load_noise: Any = None,
        omega: Any = 0.0,
        phase: Any = 0.0,
        thickness: Any = 1.0,
        plane_stress: bool = False,
    ) -> None:
        require_concrete((points, cells), "Solid", "Build it outside, and use `replace` inside.")
        points, cells = geometry.as_mesh(points, cells)
        unused = np.setdiff1d(np.arange(len(points), dtype=np.int32), cells)
        clamped = np.union1d(geometry.select(clamped, points, "clamped"), unused)
        if loaded is not None and (callable(loaded) or np.asarray(loaded).dtype.kind != "f"):
            nodes = np.setdiff1d(geometry.select(loaded, points, "loaded"), unused)
            if np.isin(nodes, clamped).all():
                raise ValueError("No loaded node is free to move. Choose others, or use `base`.")
            loaded = geometry.shares(points, cells, nodes)
        self.cells, self.clamped = jnp.asarray(cells), jnp.asarray(clamped)
        self.law, self.plane_stress = law, bool(plane_stress)
        numbers = {
            **{"points": points, "young": young, "poisson": poisson, "density": density},
            **{"mass_damping": mass_damping, "stiffness_damping": stiffness_damping},
            **dict(zip(_VECTORS, (base, base_noise, load, load_noise), strict=True)),
            **{"loaded": loaded, "omega": omega, "phase": phase, "thickness": thickness},
        }
        for name, value in numbers.items():
            setattr(self, name, None if value is None else as_real(value, f"Solid.{name}"))

    def __check_init__(self) -> None:
        _require_valid(self)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *args: Any, **kwargs: Any) -> "Solid":
        """The body in a file of up to 1 GB that meshio reads. It needs the extra ``mesh``.

        The other arguments are those of `Solid`, from ``young`` on. ``clamped`` and ``loaded``
        may name one or more groups, and a material constant may be a dict over groups.
        """
        file = read_mesh(path)
        given = dict(zip(("young", "poisson", "density", "clamped"), args, strict=False))
        given = {
            name: file.nodes(x) if name in ("clamped", "loaded") else file.by_cell(x, name)
            for name, x in dict(**given, **kwargs).items()
        }
        leading = [given.pop(name) for name in list(given)[: min(len(args), 4)]]
        return cls(file.points, file.cells, *leading, *args[4:], **given)

    @property
    def state_size(self) -> int:
        return 2 * (len(self.points) - len(self.clamped)) * self.points.shape[1]

    @property
    def mass(self) -> Array:
        """The lumped mass of each entry of q."""
        return _masses(self.points, self.cells, self.clamped, self.density * self.thickness)

    def potential(self, q: Array) -> Array:
        return self._energy(elasticity.LAWS[self.law], q)

    def force(self, q: Array, p: Array, t: Array) -> Array:
        force = -self.mass_damping * p
        if self.stiffness_damping is not None:
            pull = jax.grad(self._energy, 1)(elasticity.linear, self.velocity(p))
            force -= self.stiffness_damping * pull
        for shape in self._loads(self.base, self.load):
            force += jnp.cos(self.omega * t - self.phase) * shape
        return force

    def noise_forces(self, q: Array, p: Array) -> Array:
        shapes = self._loads(self.base_noise, self.load_noise)
        return jnp.stack(shapes, axis=1) if shapes else jnp.zeros((len(q), 0), q.dtype)

    def state(self, displacement: Numbers = 0.0, velocity: Numbers = 0.0) -> Array:
        """The state with these values at the points, ``(nodes, d)``. The default is rest."""
        q, v = (
            jnp.broadcast_to(as_real(x, "A field"), self.points.shape)[self._free].ravel()
            for x in (displacement, velocity)
        )
        return jnp.concatenate([q, self.mass * v])

    def displacement(self, y: Numbers) -> Array:
        """That of every point, ``(nodes, d)``, for states with any leading axes."""
        return map_states(lambda y: self._nodal(self._split(y)[0]).T, as_real(y, "y"))

    def von_mises(self, y: Numbers) -> Array:
        """The von Mises stress in each cell, for states with any leading axes."""

        def stress(y: Array) -> Array:
            h, _ = self._gradient(self._split(y)[0])
            return elasticity.von_mises(elasticity.LAWS[self.law], h, *self._lame, self._is_thin)

        return map_states(stress, as_real(y, "y"))

    def nearest(self, point: Numbers) -> int:
        """The node of the body that is nearest a point."""
        used = np.unique(self.cells)
        return int(used[np.linalg.norm(np.asarray(self.points)[used] - point, axis=1).argmin()])

    def stiffness(self) -> Any:
        """K, the Hessian of V at rest, as a SciPy sparse matrix."""
        import scipy.sparse

        gradients, volumes = elasticity.geometry(self.points, self.cells)
        g, d = np.array(gradients, float), self.points.shape[1]
        g = np.concatenate([-g.sum(axis=0, keepdims=True), g])
        lam, mu = (np.asarray(x * volumes * self.thickness, float) for x in self._lame)
        outer = np.einsum("aie,bje->aibje", g, g)
        blocks = lam * outer + mu * outer.swapaxes(1, 3)
        blocks += mu * np.einsum("akbke,ij->aibje", outer, np.eye(d))
        entries = d * np.asarray(self.cells).T[:, None] + np.arange(d)[:, None]
        places = np.broadcast_arrays(entries[:, :, None, None], entries[None, None])
        whole = scipy.sparse.csr_array(
            (blocks.ravel(), tuple(x.ravel() for x in places)), shape=(self.points.size,) * 2
        )
        free = (d * np.asarray(self._free)[:, None] + np.arange(d)).ravel()
        return whole[free][:, free]

    def frequencies(self, number: int = 6) -> np.ndarray:
        """The lowest angular frequencies of small vibrations."""
        return self._frequencies(count(number, "number"), lowest=True)

    def stable_step(self) -> float:
        """The limit 2/ω of `StormerVerlet`'s step, at rest. Strain lowers it, so take 0.9 of it."""
        return float(2 / self._frequencies(1, lowest=False)[0])

    def _frequencies(self, number: int, lowest: bool) -> np.ndarray:
        import scipy.sparse.linalg

        root = np.asarray(self.mass, float) ** -0.5
        matrix = (self.stiffness() * root * root[:, None]).tocsc()
        unit = matrix.diagonal().max()
        if len(root) <= max(200, 2 * number):
            values = np.linalg.eigvalsh(matrix.toarray() / unit)[:: 1 if lowest else -1][:number]
        else:
            how: Any = {"sigma": -1e-9} if lowest else {"which": "LA", "tol": 1e-8}
            start = np.cos(np.arange(len(root)) ** 2)
            values = np.sort(scipy.sparse.linalg.eigsh(matrix / unit, number, v0=start, **how)[0])
        return np.sqrt(unit * values.clip(0))

    @property
    def _free(self) -> Array:
        return _free(self.points, self.clamped)

    @property
    def _is_thin(self) -> bool:
        return self.plane_stress and self.points.shape[1] == 2

    @property
    def _lame(self) -> tuple[Array, Array]:
        nu = self.poisson
        lam = nu / ((1 + nu) * (1 - nu if self._is_thin else 1 - 2 * nu))
        return self.young * lam, self.young / (2 * (1 + nu))

    def _nodal(self, q: Array) -> Array:
        """The components of a field at all points: ``(d, nodes)``."""
        (nodes, d), free = self.points.shape, self._free
        places = (
            jnp.full(nodes, len(free), free.dtype)
            .at[free]
            .set(jnp.arange(len(free), dtype=free.dtype))
        )
        return (
            jnp.pad(q.reshape(-1, d).T, ((0, 0), (0, 1)))
            .at[:, places]
            .get(mode="promise_in_bounds")
        )

    def _gradient(self, q: Array) -> tuple[elasticity.Tensor, Array]:
        gradients, volumes = elasticity.geometry(self.points, self.cells)
        changes = elasticity.differences(self._nodal(q), self.cells)
        return elasticity.product(changes, gradients), volumes * self.thickness

    def _energy(self, law: Any, q: Array) -> Array:
        h, volumes = self._gradient(q)
        return jnp.sum(volumes * law(h, *self._lame))

    def _loads(self, base: Array | None, load: Array | None) -> list[Array]:
        """The force on q of each that is given. A component is a scalar, so free to sweep."""
        d = self.points.shape[1]
        axes = np.arange(self.state_size // 2) % d
        pairs = [] if base is None else [(base, -self.mass)]
        if load is not None and self.loaded is not None:
            pairs.append((load, jnp.repeat(self.loaded[self._free], d)))
        return [
            sum(vector[i] * jnp.where(axes == i, sizes, 0) for i in range(d))  # type: ignore[misc]
            for vector, sizes in pairs
        ]


def _free(points: Array, clamped: Array) -> Array:
    held = jnp.zeros(len(points), bool).at[clamped].set(True)
    return jnp.flatnonzero(~held, size=len(points) - len(clamped)).astype(jnp.int32)


@jax.jit
def _masses(points: Array, cells: Array, clamped: Array, density: Array) -> Array:
    share = density * elasticity.geometry(points, cells)[1] / cells.shape[1]
    masses = jax.ops.segment_sum(jnp.repeat(share, cells.shape[1]), cells.ravel(), len(points))
    return jnp.repeat(masses[_free(points, clamped)], points.shape[1])


def _require_valid(solid: Solid) -> None:
    (nodes, d), cells = solid.points.shape, len(solid.cells)
    if solid.law not in elasticity.LAWS:
        raise ValueError(
            f"law={solid.law!r} is unknown.{suggestion(str(solid.law), elasticity.LAWS)} "
            f"Use one of: {', '.join(elasticity.LAWS)}."
        )
    held = solid.clamped
    if not is_traced(held) and not (held.dtype.kind in "iu" and (np.diff(held) > 0).all()):
        raise ValueError("clamped is not a list of rising indices. Build a new Solid with it.")
    if not solid.state_size:
        raise ValueError("Every node is clamped. Leave some free.")
    if solid.loaded is None and (solid.load is not None or solid.load_noise is not None):
        raise ValueError("A load needs a place. Pass the nodes that it acts on as `loaded`.")
    tiny = np.finfo(float).tiny
    rules = {
        **dict.fromkeys(("young", "density"), (((), (cells,)), tiny, np.inf, "positive")),
        "poisson": (((), (cells,)), -1 + 1e-9, 0.5, "above −1 and below ½"),
        "thickness": (((), (cells,)) if d == 2 else ((),), tiny, np.inf, "positive"),
        **dict.fromkeys(("mass_damping", "stiffness_damping"), (((),), 0, np.inf, "at least 0")),
        **dict.fromkeys(_VECTORS, (((d,),), -np.inf, np.inf, "finite")),
        **dict.fromkeys(("omega", "phase"), (((),), -np.inf, np.inf, "finite")),
        "loaded": (((nodes,),), -np.inf, np.inf, "finite"),
    }
    for name, (shapes, low, high, wanted) in rules.items():
        if (value := getattr(solid, name)) is None:
            continue
        if np.shape(value) not in shapes:
            allowed = " or ".join(f"of shape {x}" if x else "a number" for x in shapes)
            raise ValueError(f"Solid.{name} has shape {np.shape(value)}. Make it {allowed}.")
        if not is_traced(value) and not low <= np.min(x := np.asarray(value)) <= x.max() < high:
            raise ValueError(f"Solid.{name} is out of range. Make it {wanted}.")


def solid_states(model: Any, ys: Numbers) -> tuple[Solid, Array]:
    """The solid behind a full or reduced model, and the full states of either kind of state."""
    solid = model._full() if isinstance(model, SDE) else model
    if not isinstance(solid, Solid):
        raise TypeError(
            f"A {type(solid).__name__} has no mesh. Pass a problems.Solid, or a model reduced "
            "from one."
        )
    states = as_real(ys, "The states")
    while isinstance(model, ReducedModel) and states.shape[-1:] == (model.dim,):
        model, states = model.system, model.lift(states)
    if states.shape[-1:] != (solid.state_size,):
        raise ValueError(
            f"The states have shape {states.shape}, but this Solid's have length "
            f"{solid.state_size}. Solve without `observe`; for reduced states, pass their model."
        )
    return solid, states

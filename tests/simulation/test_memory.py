"""Nothing outlives the user's last reference to it."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom


class Springs(jaxrom.MechanicalSystem):
    stiffness: jax.Array
    mass = 1.0

    def potential(self, q):
        return self.stiffness @ q**2 / 2


def test_a_solve_and_replace_keep_no_array_of_a_system():
    system, noise = Springs(jnp.ones(3)), jaxrom.Wiener(0, 0.1, 2, 0)

    def solved(value):
        own = system.replace(stiffness=jnp.full(3, value))
        jaxrom.solve(own, np.ones(6), noise, jaxrom.StormerVerlet()).ys.block_until_ready()
        return weakref.ref(own.stiffness)

    # A cache may hold the system that it first saw.
    arrays = [solved(value) for value in (1.0, 2.0, 3.0, 4.0)][1:]
    gc.collect()
    assert [array() for array in arrays] == [None] * 3

"""One member of a batch must neither slow the others nor change their results."""

from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom._simulation import failure
from tests.helpers import Blowup
from tests.io.released import BOW, Springs


def test_a_users_vmap_calls_the_host_once_and_still_raises_for_its_one_bad_member():
    noise = jaxrom.Wiener(0, 0.01, 150, channels=0)

    def end(rate):
        return jaxrom.solve(Blowup(rate), jnp.ones(1), noise, jaxrom.Heun(), 150).ys[-1, 0]

    rates = np.linspace(-1, 0.2, 6).reshape(2, 3)
    with mock.patch.object(
        failure, "_raise_on_any_failure", wraps=failure._raise_on_any_failure
    ) as calls:
        run = jax.jit(jax.vmap(jax.vmap(end)))
        np.testing.assert_allclose(run(rates), 1 / (1 - 1.5 * rates), rtol=1e-4)
    assert calls.call_count == 1
    rates[1, 0] = 1.0
    # JAX wraps the error in one of these, by whether the call is its first.
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"blew up.*t = 1\.0"):
        run(rates).block_until_ready()


@pytest.mark.filterwarnings("ignore::jaxrom.ExtrapolationWarning")
def test_cases_outside_the_range_are_gathered_and_return_to_their_places():
    rom = jaxrom.load(Path(__file__).parents[1] / "io/format_2_kinds/plain.jaxrom", Springs)
    noise, ks = jaxrom.Wiener(1, 0.1, 240), np.array([1.2, 0.95, 0.8, 1.3, 1.05])

    def swept(values):
        start = rom.project(lambda system: BOW * (1 + 1e-4 * system.k))
        return jaxrom.sweep(rom, start, noise, {"k": values}, save_every=120)

    mixed, order = swept(ks), np.array([1, 4, 0, 2, 3])
    np.testing.assert_array_equal(mixed.trusted, [False, True, False, False, True])
    np.testing.assert_allclose(mixed.ys[order], swept(ks[order]).ys, atol=1e-12)

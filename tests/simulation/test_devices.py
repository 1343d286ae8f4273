import functools
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom.problems import NLS, Kubo
from tests.helpers import needs_four_devices, python

NOISE, KUBO, HEUN = Wiener(0, 0.05, 40, paths=1001), Kubo(0.3, 0.1), jaxrom.Heun()


@pytest.mark.slow
@needs_four_devices
def test_four_devices_give_the_results_of_one():
    starts = np.linspace(0, 1, 2002).reshape(-1, 2)
    runs = {
        "paths": lambda **k: jaxrom.solve(KUBO, starts, NOISE, **k).ys,
        "cases": lambda **k: (
            jaxrom.sweep(
                KUBO, [0, 1], Wiener(0, 0.05, 40), {"beta": np.arange(3) / 4}, HEUN, **k
            ).ys
        ),
        "moments": lambda **k: jaxrom.moments(KUBO, [0, 1], NOISE, HEUN, **k).variance,
        "gradient": lambda **k: jax.grad(
            lambda b: jaxrom.moments(Kubo(b), [0, 1], NOISE, HEUN, **k).mean.sum()
        )(0.3),
    }
    assert jax.device_count() == 4
    for name, run in runs.items():
        spread = run(devices=jax.devices())
        assert len(spread.sharding.device_set) == 4
        np.testing.assert_allclose(spread, run(), rtol=1e-11, atol=1e-12, err_msg=name)


def test_devices_must_be_devices():
    with pytest.raises(TypeError, match="jax.devices()"):
        jaxrom.solve(KUBO, [0, 1], NOISE, devices=4)


HOST = """
import sys, jax, numpy as np
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), initialization_timeout=120,
                           coordinator_bind_address=sys.argv[1],
                           cluster_detection_method="deactivate")
import jaxrom
noise = jaxrom.Wiener(0, 0.05, 40, paths=1001)
arguments = jaxrom.problems.Kubo(0.3, 0.1), [0, 1], noise, jaxrom.Heun()
assert jax.device_count() == 2 and jax.local_device_count() == 1
ys = np.asarray(jaxrom.solve(*arguments, devices=jax.devices()).ys)
mean = np.asarray(jaxrom.moments(*arguments, devices=jax.devices()).mean)
np.savez(sys.argv[3], ys=ys, mean=mean)
"""


def test_two_processes_on_the_loopback_address(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda i: python(HOST, address, i, tmp_path / f"{i}.npz"), range(2)))
    expected = jaxrom.solve(KUBO, [0, 1], NOISE, HEUN).ys
    for i in range(2):
        with np.load(tmp_path / f"{i}.npz") as found:
            np.testing.assert_allclose(found["ys"], expected, atol=1e-13)
            np.testing.assert_allclose(found["mean"], expected.mean(axis=0), atol=1e-13)


# The steps of `solve` are those that `moments` lowers.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("solve", marks=pytest.mark.examples),
        "sweep",
        pytest.param("moments", marks=pytest.mark.slow),
    ],
)
def test_lowering_for_cuda_has_no_callback_no_cpu_switch_and_full_precision(name):
    nls, noise = NLS(n=8, length=8.0), Wiener(0, 0.01, 10, paths=3)
    rom = jaxrom.reduce(nls, jaxrom.complex_svd(np.random.default_rng(0).normal(size=(9, 16)), 4))
    model, y0 = (rom, jnp.ones(4)) if name == "sweep" else (nls, jnp.ones(16))
    run = getattr(jaxrom, name)
    run = functools.partial(run, cases={"beta": [0.1, 0.2]}) if name == "sweep" else run

    def loss(epsilon, throw=False):
        result = run(model.replace(epsilon=epsilon), y0, noise, throw=throw)
        return (result.mean if name == "moments" else result.ys).sum()

    def lowered(function):
        return jax.jit(function).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()

    text = lowered(jax.value_and_grad(loss))
    assert "callback" not in text and "xla_cpu" not in text and "lapack" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


def test_the_callback_that_cuda_is_spared_shows_in_lowered_code():
    run = jax.jit(lambda y0: jaxrom.solve(KUBO, y0, NOISE, HEUN).ys)
    assert "callback" in run.lower(jnp.ones(2)).as_text()

"""The audit of matrix products that `conftest` applies to every test."""

import re

import jax
import jax.numpy as jnp

from jaxrom._core.arrays import map_states
from tests.helpers import ROOT, public_callables


def test_it_finds_a_product_that_the_package_leaves_at_the_default(rough_products):
    states = jnp.ones((3, 37))
    with jax.default_matmul_precision("highest"):
        map_states(lambda y: y @ y, states)
    assert not rough_products
    map_states(lambda y: y @ y, states)
    [line] = rough_products
    assert line.startswith("jaxrom._core.arrays:")
    rough_products.clear()


def test_it_sees_every_public_call():
    tests = "".join(x.read_text(encoding="utf-8") for x in (ROOT / "tests").rglob("*.py"))
    used = set(re.findall(r"\w+", tests))
    functions = [name for name, thing, is_method in public_callables() if not is_method]
    calls = [name.split(".")[-1] for name in functions]
    assert [name for name in calls if name.islower() and name not in used] == []

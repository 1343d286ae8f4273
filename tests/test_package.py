import ast
import inspect

import jaxrom
from tests.helpers import ROOT, python

LAYERS = [
    *("_core", "_tracing", "_noise", "_systems", "_integrators", "_simulation", "_mechanics"),
    *("_trust", "_bases"),
    *("_frames", "_reduction", "_ensemble", "_diagnostics", "_training", "_meshes"),
    *("_inference", "problems", "_io", "interop", "plot", "_paper", "_cli"),
]


def test_importing_changes_no_setting():
    python(
        "import os, jax, sys\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import jaxrom\n"
        "assert {k: jax.config.values[k] for k in before[0]} == before[0]\n"
        "assert os.environ.get('XLA_FLAGS') == before[1].get('XLA_FLAGS')\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()\n"
        "assert not {'scipy', 'h5py', 'diffrax', 'optax', 'matplotlib'} & set(sys.modules)"
    )


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxrom" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxrom."):
                    assert node.module.split(".")[1] in LAYERS[: rank + 1], (path, node.module)


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split()
    for name in jaxrom.__all__:
        assert f"jaxrom.{name}" in reference
        assert inspect.getdoc(getattr(jaxrom, name))

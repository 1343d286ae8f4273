import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrom
from tests.helpers import Chain, PlainChain, normal, python
from tests.io.objects import behaviour, build

# Files of every released format. Never rewrite them: add a folder for a new version.
RELEASED = Path(__file__).parent / "format_1"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_released_files_still_open(name):
    obj = jaxrom.load(RELEASED / f"{name}.jaxrom", system=Chain if name == "deim" else None)
    np.testing.assert_allclose(behaviour(obj), np.array(EXPECTED[name], float), atol=1e-12)
    if name == "quadrature":
        with pytest.warns(jaxrom.ExtrapolationWarning):
            behaviour(obj.replace(epsilon=2.0))


def test_every_kind_is_written_as_it_is_read(tmp_path):
    for name, expected in EXPECTED.items():
        system = Chain if name == "deim" else None
        jaxrom.save(tmp_path / name, jaxrom.load(RELEASED / f"{name}.jaxrom", system))
        found = behaviour(jaxrom.load(tmp_path / name, system))
        np.testing.assert_allclose(found, np.array(expected, float), atol=1e-12, err_msg=name)


@pytest.mark.slow
def test_another_process_gets_the_same_results(tmp_path):
    objects = build()
    assert objects.keys() == EXPECTED.keys()
    for name, obj in objects.items():
        jaxrom.save(tmp_path / name, obj)
    code = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
from tests.io.objects import Chain, behaviour, jaxrom
for name in sys.argv[2:]:
    obj = jaxrom.load(f"{sys.argv[1]}/{name}", Chain() if name == "deim" else None)
    print(json.dumps(behaviour(obj).tolist()))
"""
    for obj, line in zip(
        objects.values(), python(code, tmp_path, *objects).splitlines(), strict=True
    ):
        np.testing.assert_allclose(json.loads(line), behaviour(obj), rtol=0, atol=1e-14)


class Networked(jaxrom.SDE):
    net: eqx.nn.MLP

    def drift(self, y):
        return self.net(y)


def test_a_users_system_must_be_given_and_gets_its_saved_values(tmp_path):
    with pytest.raises(ValueError, match="your own class 'Chain'.*system="):
        jaxrom.load(RELEASED / "deim.jaxrom")
    with pytest.raises(ValueError, match="but system is PlainChain"):
        jaxrom.load(RELEASED / "deim.jaxrom", PlainChain)
    saved, blank = (Networked(eqx.nn.MLP(3, 3, 4, 1, key=jax.random.key(i))) for i in (0, 1))
    jaxrom.save(tmp_path / "net", jaxrom.reduce(saved, jaxrom.pod(normal(5, 3), 2)))
    assert eqx.tree_equal(jaxrom.load(tmp_path / "net", blank).system, saved)
    with pytest.raises(ValueError, match="Pass an instance"):
        jaxrom.load(tmp_path / "net", Networked)
    edited = type("Networked", (Networked,), {"drift": lambda self, y: -self.net(y)})
    with pytest.warns(UserWarning, match="has changed"):
        jaxrom.load(tmp_path / "net", edited(blank.net))


def test_a_cut_or_changed_file_is_named_or_reads_the_same(tmp_path):
    whole, path = (RELEASED / "basis.jaxrom").read_bytes(), tmp_path / "hurt.jaxrom"
    original = jaxrom.load(RELEASED / "basis.jaxrom")
    for end in (0, 1, 100, len(whole) - 5):
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError, match="hurt.jaxrom is damaged: it is cut short"):
            jaxrom.load(path)
    for at in range(0, len(whole), 13):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert eqx.tree_equal(jaxrom.load(path), original)
        except ValueError as error:
            assert "hurt.jaxrom" in str(error)


def test_a_newer_a_foreign_and_a_large_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "new", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "jaxrom", "version": 99}))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        jaxrom.load(tmp_path / "new")
    np.savez(tmp_path / "other.npz", a=1)
    with pytest.raises(ValueError, match="not written by jaxrom.save"):
        jaxrom.load(tmp_path / "other.npz")
    with pytest.raises(ValueError, match="raise max_bytes"):
        jaxrom.load(RELEASED / "basis.jaxrom", max_bytes=100)


def test_a_failed_or_killed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, noise = tmp_path / "kept", jaxrom.Wiener(0, 0.1, 3)
    jaxrom.save(path, noise)
    old = path.read_bytes()

    def full_disk(*args, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxrom.save(path, noise)
    assert list(tmp_path.iterdir()) == [path]
    code = (
        "import os, sys, numpy, jaxrom\n"
        "numpy.save = lambda *a, **k: os.kill(os.getpid(), 9)\n"
        "jaxrom.save(sys.argv[1], jaxrom.Wiener(1, 0.2, 9))"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == old

"""What a new process waits for: the import, a first `fit`, and the demo."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jaxrom
from benchmarks.tools import Settings, table
from jaxrom._core.timing import timed

_FIT = """
import jax, jaxrom
jax.config.update("jax_enable_x64", True)
nls = jaxrom.problems.NLS(n=1024)
y0, noise = nls.soliton(speed=1.0, center=30.0), jaxrom.Wiener(0, dt=0.01, steps=2000)
cases = jaxrom.grid(beta=[0.12, 0.18], epsilon=[0.95, 1.05])
"""


def seconds(setup: str, code: str) -> float:
    """That some code takes in a new process."""
    program = f"{setup}\nfrom time import time\nstart = time()\n{code}\nprint(time() - start)"
    return float(subprocess.check_output([sys.executable, "-c", program]))


def demo_seconds() -> float:
    """Of the whole command, its imports included."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxrom", "demo"]
        return timed(lambda: subprocess.check_output(command, cwd=folder))[1]


def run(settings: Settings) -> Iterator[str]:
    compileall.compile_dir(Path(jaxrom.__file__).parent, quiet=1)  # as an install does
    turns = [
        [seconds("", f"import {x}") for x in ("jax, equinox", "jaxrom")]
        for _ in range(settings.size(7, 1))
    ]
    base, ours = map(min, zip(*turns, strict=True))
    fit = seconds(_FIT, "jaxrom.fit(nls, y0, noise, cases, tolerance=2e-2, save_every=10)")
    rows = [
        ("`import jax, equinox`", base),
        (f"`import jaxrom`: {ours / base:.2f} times as long", ours),
        ("`fit` of NLS on 1,024 points and 2,000 steps, with its compilation", fit),
    ]
    if not settings.quick:  # the demo has one size
        rows.append(("`jaxrom demo`", demo_seconds()))
    yield "## Waiting"
    yield table(("In a new process", "Seconds"), rows)

"""``jaxrom check``: run the main jobs on the default device, and report on each."""

import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterable

import equinox
import jax
import jaxlib
import numpy as np
import scipy

import jaxrom
from jaxrom._cli.known_answers import JOBS, Finding


def check(precisions: Iterable[str]) -> int:
    """Check each job in each precision. The exit code is 1 if one fails."""
    modules = jaxrom, jax, jaxlib, equinox, np, scipy
    versions = [f"{module.__name__} {module.__version__}" for module in modules]
    print(", ".join([*versions, f"Python {platform.python_version()}"]))
    device = jax.devices()[0]
    print(f"Device: {device.device_kind} ({device.platform}). This takes a few minutes.")

    failures = 0
    for precision in precisions:
        print(f"\n{precision:52}{'error':>9}{'allowed':>9}{'time':>7}", flush=True)
        with jax.enable_x64(precision == "float64"):
            failures += sum(_count_failures(name, job) for name, job in JOBS.items())
    print(f"\n{failures} of the checks FAILED." if failures else "\nAll checks passed.")
    return 1 if failures else 0


def _count_failures(name: str, job: Callable[[], Iterable[Finding]]) -> int:
    """Print a job's findings as they come. One that raises does not stop the other jobs."""
    failures = 0
    started = time.perf_counter()
    try:
        for what, error, allowed in job():
            seconds = time.perf_counter() - started
            started += seconds
            verdict = "ok" if error <= allowed else "FAILED"  # as it is for NaN
            failures += verdict != "ok"
            label = f"{name}: {what}"
            print(f"  {label:50}{error:9.1e}{allowed:9.2g}{seconds:5.0f} s  {verdict}", flush=True)
    except Exception as error:
        traceback.print_exc(file=sys.stderr)
        print(f"  {name}: FAILED with {type(error).__name__}, and was not finished", flush=True)
        failures += 1
    return failures

"""The runs of an inferred model that are like its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrom._inference.data import Run
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction import internals
from jaxrom._reduction.inferred import InferredModel
from jaxrom._reduction.trust import Trust
from jaxrom._training.criterion import PathError
from jaxrom._training.evidence import Evidence
from jaxrom._trust.bands import Bands
from jaxrom._trust.coverage import Coverage, Times

# A prediction that is off by this share is of no use.
POOR = 0.3
# Data that are fitted to round-off still leave this much room around their starts.
_LEAST_ERROR = 1e-3


def trust_of(
    model: InferredModel, runs: Sequence[Run], tick: float, noise: Any, error: float
) -> Trust:
    """For runs whose times are in units of ``tick``, and the ``error`` of those held out.

    The model reads no time, so a run may lie anywhere within the span of the data.
    """
    evidence = Evidence(PathError(2), model)
    dtype = model.basis.matrix.dtype
    for run in runs:
        zs = np.asarray(model.project(run.ys.astype(dtype)))
        evidence.add_states(run.ys[0], zs, np.asarray(model.lift(zs)))
    level = min(max(error, _LEAST_ERROR), POOR)
    start, end = min(run.ts[0] for run in runs), max(run.ts[-1] for run in runs)
    # Solves start at t = 0 unless they are told otherwise.
    times = Times(min(0, tick * start), tick * max(end, end - start))
    coverage = Coverage.of(
        None,
        {name: (low, high) for name, low, high in internals.bounds(model)},
        {},
        times,
        noise=Bands.of(noise) if isinstance(noise, Wiener) and noise.channels else None,
        flaw="" if error < POOR else "predicted its own data badly",
        **evidence.places(level),
    )
    return Trust((coverage,), evidence.misses(level))

"""Bases beside pyMOR's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pymor.algorithms import symplectic
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

import jaxrom
from benchmarks.tools import Settings, race, table
from jaxrom.problems import NLS


def run(settings: Settings) -> Iterator[str]:
    set_log_levels({"pymor": "ERROR"})
    nls = NLS()
    noise = jaxrom.Wiener(0, 0.01, settings.size(9995, 995))
    runs = jaxrom.sweep(nls, nls.soliton(), noise, {"epsilon": [0.95, 1.05]}, save_every=5)
    x = np.asarray(runs.ys).reshape(-1, 512)
    dim = settings.size(100, 20)
    flat: Any = NumpyVectorSpace(512).from_numpy(x.T.copy())
    paired: Any = BlockVectorSpace([NumpyVectorSpace(256)] * 2).from_numpy(x.T.copy())

    def miss(basis: jaxrom.Basis) -> Any:
        return jaxrom.relative_error(basis.lift(basis.project(x)), x)

    ours, theirs = race(
        {"ours": lambda: jaxrom.pod(x, dim), "pyMOR": lambda: pod(flat, modes=dim)}
    ).values()
    yield "## Bases"
    yield (
        f"A POD of {len(x):,} NLS snapshots of length 512 takes {ours.seconds:.2f} s, and pyMOR's "
        f"default {theirs.seconds:.2f} s: {theirs.seconds / ours.seconds:.1f} times as long. "
        f"The relative projection errors of those snapshots at dim {dim} are:"
    )
    rows = [("`pod`", miss(ours.result), miss(jaxrom.Basis(theirs.result[0].to_numpy())))]
    for builder, peer in (
        (jaxrom.cotangent_lift, symplectic.psd_cotangent_lift),
        (jaxrom.complex_svd, symplectic.psd_complex_svd),
        (jaxrom.svd_like, symplectic.psd_svd_like_decomp),
        (jaxrom.greedy_symplectic, None),
        (jaxrom.nlp_symplectic, None),
    ):
        other = (
            miss(jaxrom.Basis(peer(paired, dim).to_array().to_numpy(), "symplectic"))
            if peer
            else "–"
        )
        rows.append((f"`{builder.__name__}`", miss(builder(x, dim)), other))
    yield table(("Basis", "jaxrom", "pyMOR"), rows)

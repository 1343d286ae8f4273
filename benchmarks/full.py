"""The full NLS model beside Numba and Diffrax, and its growth with the grid."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.peers import diffrax_nls, numba_midpoint
from benchmarks.tools import Settings, race, table
from jaxrom.problems import NLS


def run(settings: Settings) -> Iterator[str]:
    steps = settings.size(20_000, 400)
    nls = NLS(256)
    fine = NLS(settings.size(4096, 512))
    noise = jaxrom.Wiener(0, 0.01, steps)
    y0 = nls.soliton()
    dw = np.asarray(noise.increments()[:, 0])
    tiny = diffrax_nls(nls, y0, noise.refine(20), steps // 100 + 1)

    def ours(model: NLS, method: Any) -> Any:
        start = model.soliton()
        return lambda: jaxrom.solve(model, start, noise, method, 100).ys

    found = race(
        {
            "jaxrom, `Midpoint`": ours(nls, None),
            "Numba, the same scheme": lambda: numba_midpoint(
                np.asarray(y0), dw, 0.01, 60 / 256, 0.15, 1.0, 100
            ),
            "Diffrax, Heun at Δt = 0.0005": lambda: tiny(1.0),
            "jaxrom, `Splitting`": ours(nls, jaxrom.Splitting()),
            f"jaxrom, `Midpoint`, N = {fine.n}": ours(fine, None),
            f"jaxrom, `Splitting`, N = {fine.n}": ours(fine, jaxrom.Splitting()),
        },
        rounds=5,
    )
    base, numba = list(found.values())[:2]

    def drift(ys: Any) -> float:
        energy = (nls if ys.shape[-1] == y0.size else fine).energy(ys)
        return float(np.abs(energy / energy[0] - 1).max())

    yield "## The full model"
    yield (
        f"The paper's NLS soliton: N = 256, and {steps:,} steps of Δt = 0.01. The peers are given "
        "their noise ready-made. Diffrax has no symplectic SDE solver, and is given a step 20 "
        "times shorter. Numba's states differ from ours by "
        f"{jaxrom.relative_error(numba.result, base.result):.0e}."
    )
    yield table(
        ("Solver", "Seconds", "Against the first row", "Compile", "Energy error"),
        (
            (name, t.seconds, t.seconds / base.seconds, t.compile, drift(t.result))
            for name, t in found.items()
        ),
    )
    short = jaxrom.Wiener(0, 0.01, steps // 100)
    start = fine.soliton()
    pair = {"coarse": ours(nls, None), "fine": lambda: jaxrom.solve(fine, start, short, None, 100)}
    small, large = race(pair, rounds=50).values()
    yield (
        "A long run cannot catch the machine at its fastest, as a short one can. In 50 turns of "
        f"about equal length, a midpoint step at N = {fine.n} costs "
        f"{100 * large.seconds / small.seconds:.0f} times one at N = 256."
    )
    _work_precision(settings)
    yield (
        "Error against time, to t = 20, as Δt falls from 0.04 to 0.005 (for Diffrax, from 0.002 to "
        "0.0005). The reference is `Splitting` at Δt = 0.0001. At N = 256 the two longest midpoint "
        "steps are stiff, and pay for FFTs."
    )
    yield "![Work against precision](images/work_precision.png)"


def _work_precision(settings: Settings) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    coarse = jaxrom.Wiener(0, 0.04, settings.size(500, 20))
    finest = coarse.refine(400)
    factors = (1, 4) if settings.quick else (1, 2, 4, 8)
    for ax, n in zip(figure.subplots(1, 2), (256, settings.size(4096, 512)), strict=True):
        nls = NLS(n, epsilon=1.02)
        y0 = nls.soliton()

        def end(model: Any, start: Any, method: Any, factor: int) -> Any:
            noise = finest.coarsen(400 // factor)
            return jaxrom.solve(model, start, noise, method, noise.steps // 10, throw=False).ys

        reference = end(nls, y0, jaxrom.Splitting(), 400)
        training = coarse.refine(4)
        runs = jaxrom.sweep(nls, y0, training, {"epsilon": [0.95, 1.05]}, save_every=20)
        frame, still = jaxrom.fit_frame(nls, runs, training)
        rom = jaxrom.reduce(
            nls, jaxrom.complex_svd(still, 30), jaxrom.EnergyQuadrature(still, 1e-5), frame
        )
        stored = [
            jaxrom.Wiener.from_increments(finest.coarsen(400 // f).increments(), 0.04 / f)
            for f in factors
        ]
        solve = functools.partial(jaxrom.solve, throw=False)
        curves: dict[str, list[Any]] = {
            name: [functools.partial(solve, model, start, w, method, w.steps // 10) for w in stored]
            for name, model, start, method in (
                ("Midpoint", nls, y0, None),
                ("Splitting", nls, y0, jaxrom.Splitting()),
                ("reduced, dim 32", rom, rom.project(y0), None),
            )
        }
        if n == 256:
            peers = [diffrax_nls(nls, y0, finest.coarsen(400 // f), 11) for f in (20, 40, 80)]
            curves["Diffrax, Heun"] = [functools.partial(peer, 1.02) for peer in peers]
        for name, calls in curves.items():
            timings = race({str(i): call for i, call in enumerate(calls)}, 2).values()
            states = [getattr(t.result, "ys", t.result) for t in timings]
            errors = [
                jaxrom.relative_error(rom.lift(y) if y.shape[-1] == rom.dim else y, reference)
                for y in states
            ]
            ax.loglog([t.seconds for t in timings], errors, "o-", label=name)
        ax.set(xlabel="seconds, warm", ylabel="relative error", title=f"NLS, N = {n}")
        ax.legend()
    figure.savefig(settings.out / "images" / "work_precision.png", dpi=90)

"""What `fit` found."""

import math

import equinox as eqx


class FitReport(eqx.Module):
    """The measured accuracy and cost of a reduced model. Print it.

    Attributes:
        tolerance: the error that was asked for.
        error: the worst relative error among the validation runs: that of the observed
            output, or else the larger of ``q_error`` and ``p_error``.
        validation_runs: the number of those runs.
        dim: the length of the reduced state.
        description: the basis, the sample points, the frame and the integrator, in words.
        full_time: the seconds that a case takes in a warm sweep of the ``rival``.
        reduced_time: the same for the reduced model.
        training_time: the seconds that `fit` took, compilation included.
        attempts: the pairs (dim, error) that were tried, in order. A model that fails is
            run only until one run is past the tolerance, and has that run's error.
        advice: what limited the accuracy or the speed.
        q_error: the worst error of q, relative to how far q moves about its mean over
            a run. None if the state is not (q, p).
        p_error: the same of p.
        step: the reduced model's step, as a multiple of the noise's.
        rival: the cheapest run of the full model that met the tolerance, in words. It is
            on the same grid: `fit` cannot try a coarser one.
    """

    tolerance: float
    error: float
    validation_runs: int
    dim: int
    description: str = eqx.field(static=True)
    full_time: float
    reduced_time: float
    training_time: float
    attempts: tuple[tuple[int, float], ...]
    advice: tuple[str, ...] = eqx.field(static=True)
    q_error: float | None = None
    p_error: float | None = None
    step: int = 1
    rival: str = eqx.field(static=True, default="")

    @property
    def met(self) -> bool:
        """Whether every validation run was within the tolerance."""
        return bool(self.error <= self.tolerance)

    @property
    def speedup(self) -> float:
        """How many times faster a case runs than by the rival. Below 1, it is slower."""
        return self.full_time / self.reduced_time

    @property
    def break_even(self) -> float:
        """The number of solves that repay the training; infinite if none do."""
        saving = self.full_time - self.reduced_time
        return math.ceil(self.training_time / saving) if saving > 0 else math.inf

    def __repr__(self) -> str:
        verdict = "met" if self.met else "NOT met"
        repaid = f"repaid after {self.break_even:,} solves"
        lines = [
            f"Tolerance {self.tolerance:.1e} {verdict}.",
            f"  model     dim {self.dim}: {self.description}",
            f"  error     {self.error:.1e}, the worst of {self.validation_runs} runs on "
            "fresh noise, across the range and at its edges",
            f"  speed-up  {self.speedup:.1f}×: {self.reduced_time:.2g} s a case in a "
            f"sweep, against {self.full_time:.2g} s",
            *[f"  rival     the full model by {self.rival}, on the same grid"] * bool(self.rival),
            f"  training  {self.training_time:.0f} s, "
            + (repaid if self.speedup > 1 else "never repaid"),
        ]
        if self.q_error is not None:
            lines.insert(
                3, f"  state     error of q {self.q_error:.1e}, and of p {self.p_error:.1e}"
            )
        if self.speedup <= 1:
            lines.append("Reduction does not pay here: the full model is faster.")
        return "\n".join([*lines, *self.advice])

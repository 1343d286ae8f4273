"""The result of a solve."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrom._core.arrays import is_traced


class Solution(eqx.Module):
    """Saved states, with axes ``(cases, paths, saves, state)``.

    An axis that was not asked for is absent.

    Attributes:
        ts: the times of the saves: 0, every ``save_every``-th step, and the last.
        ys: the states, or what ``observe`` made of them. They are NaN from a
            failure on.
        ok: whether every step succeeded, for each case and path.
        cases: the parameter values of a sweep; empty otherwise.
    """

    ts: Array
    ys: Any
    ok: Array
    cases: dict[str, Array] = eqx.field(default_factory=dict)

    def __repr__(self) -> str:
        shapes = jax.tree.map(lambda x: "×".join(map(str, np.shape(x))), self.ys)
        details = [f"ys={shapes}"]
        if not is_traced((self.ts, self.ok)):
            details += [f"t=0…{float(np.max(self.ts)):g}"]
            details += [f"ok={int(np.sum(self.ok))}/{np.size(self.ok)}"]
        if self.cases:
            details += [f"cases over {', '.join(self.cases)}"]
        return f"Solution({', '.join(details)})"

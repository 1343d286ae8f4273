"""Sparse non-negative least squares, for a matrix too large to form."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

# A column that leaves less than this share of itself outside the others' span adds no direction.
_DEPENDENT = 1e-13
# The weights are fitted again once one column in so many is new; near the goal, far sooner.
_REFIT = 24
_REFIT_NEAR = 150


def sparse_nnls(
    column: Callable[[int], np.ndarray],
    correlate: Callable[[np.ndarray], np.ndarray],
    target: Float[np.ndarray, " rows"],
    rtol: float,
    limit: int,
    effort: float = np.inf,
) -> tuple[Int[np.ndarray, " used"], Float[np.ndarray, " used"], float]:
    """Few columns of G, and weights w > 0, with ‖Gw − target‖ ≤ rtol ‖target‖.

    Columns join one at a time, as in Lawson and Hanson's method, until the bound
    holds, ``limit`` are in use, or none helps.

    Args:
        column: returns a column of G.
        correlate: maps a residual to a score for each column, positive if it helps.
        target: the right-hand side.
        rtol: the relative residual to reach.
        limit: the most columns to use.
        effort: the most columns to try, of which some are dropped again.

    Returns:
        The columns' indices, their weights, and the relative residual.
    """
    import scipy.optimize

    size = float(np.linalg.norm(target))
    tried: list[int] = []
    # The tried columns are Qᵀ R, so that each fit is of a small matrix.
    q = np.zeros((64, len(target)))
    r = np.zeros((0, 0))
    weights = np.zeros(0)
    residual = target
    while np.linalg.norm(residual) > rtol * size and np.count_nonzero(weights) < limit:
        scores = np.array(correlate(residual))
        scores[tried] = 0
        if len(tried) >= effort or not scores.max() > 0:
            break
        tried.append(int(scores.argmax()))
        n = len(tried)
        q = q if n <= len(q) else np.vstack([q, np.zeros_like(q)])
        r = np.pad(r, (0, 1))
        vector = column(tried[-1])
        length = np.linalg.norm(vector)
        for _ in range(2):  # Gram–Schmidt, twice to undo its round-off
            overlap = q[:n] @ vector
            r[:, -1] += overlap
            vector = vector - overlap @ q[:n]
        if np.linalg.norm(vector) > _DEPENDENT * length:
            r[-1, -1] = np.linalg.norm(vector)
            q[n - 1] = vector / r[-1, -1]
        # A fit costs n³, so among many columns it is redone only now and then.
        residual = residual - (q[n - 1] @ residual) * q[n - 1]
        is_near = np.linalg.norm(residual) <= rtol * size and n - len(weights) >= n // _REFIT_NEAR
        if not is_near and n < min(limit, effort) and n - len(weights) < n // _REFIT:
            continue
        scale = np.linalg.norm(r, axis=0)
        weights = scipy.optimize.nnls(r / scale, q[:n] @ target, maxiter=100 * n)[0] / scale
        residual = target - (r @ weights) @ q[:n]
    used = weights > 0
    tried = tried[: len(weights)]
    residual = target - (r[:, : len(weights)] @ weights) @ q[: len(r)]
    order = np.argsort(np.array(tried, int)[used])
    relative = float(np.linalg.norm(residual)) / size if size else 0.0
    return np.array(tried, int)[used][order], weights[used][order], relative

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom.problems import Kubo
from tests.helpers import Blowup


def test_chunks_merge_to_the_statistics_of_all_paths_despite_a_large_offset():
    kubo, noise = Kubo(0.3, 0.1), Wiener(0, 0.02, 200, paths=20_011)
    observe = lambda y: {"far": y + 1e8, "energy": kubo.energy(y)}  # noqa: E731
    stats = jaxrom.moments(kubo, [2, 0], noise, jaxrom.Heun(), observe=observe)
    ys = np.asarray(jaxrom.solve(kubo, [2, 0], noise, jaxrom.Heun()).ys)
    np.testing.assert_allclose(stats.variance["far"][1:], ys.var(axis=0, ddof=1)[1:], rtol=1e-4)
    np.testing.assert_allclose(stats.mean["far"] - 1e8, ys.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(stats.stderr["far"] ** 2 * 20_011, stats.variance["far"])
    scores = (stats.mean["energy"] - kubo.mean_energy([2, 0], stats.ts))[50:] / stats.stderr[
        "energy"
    ][50:]
    assert np.abs(scores).max() < 4 and stats.paths == 20_011


def test_a_failed_path_is_never_averaged_in_silently():
    y0, noise = jnp.array([[0.1], [0.2], [2.0], [0.3]]), Wiener(0, 1e-3, 1000, paths=4)
    arguments = (Blowup(), y0, noise, jaxrom.Heun(), 100)
    with pytest.raises(jaxrom.SolveError, match="path 2"):
        jaxrom.moments(*arguments)
    kept = jaxrom.moments(*arguments, throw=False)
    assert kept.failed == 1 and np.isfinite(kept.mean[:5]).all() and np.isnan(kept.mean[6:]).all()
    dropped = jaxrom.moments(*arguments, drop_failed=True)
    assert (dropped.paths, dropped.failed) == (3, 1)
    np.testing.assert_allclose(dropped.mean[-1], np.mean([1 / 9, 1 / 4, 3 / 7]), rtol=1e-6)


def test_one_path_has_no_moments():
    with pytest.raises(ValueError, match="at least two paths"):
        jaxrom.moments(Kubo(0.1), [0, 1], Wiener(0, 0.1, 3))

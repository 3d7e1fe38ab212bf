import jax.numpy as jnp
import numpy as np
import pytest
import truth
from truth import honesty, solved

import jaxeik as je


def test_the_error_is_honest_on_random_curves_and_media():
    for seed in range(54):
        example = truth.random_example(seed)
        covered, ratio = honesty(example, je.solve(example.caustic, example.v_max))
        assert covered >= 0.9, seed
        assert ratio <= 100, seed


@pytest.mark.parametrize("method", [je.AngleMarch(), je.QuasiReversibility()])
def test_no_wrong_node_is_valid_past_a_focus(method):
    example = solved("catenary")[0]
    solution = je.solve(example.caustic, 2.0, method=method)
    valid = np.asarray(solution.valid)
    miss = truth.distance(example, solution)
    assert np.all(miss[valid] <= 3 * np.asarray(solution.error)[valid] + 1e-9)
    assert not valid[solution.v >= 1, 50].any()
    assert valid[solution.v < 0.3, 20:81].all()
    assert solution.status == je.Status.ACCURACY_LOST
    if isinstance(method, je.AngleMarch):
        assert miss[valid].max() < 0.01


def test_the_march_stops_where_the_index_vanishes():
    caustic = je.Caustic.from_function(lambda t: (t, 0 * t), 0, 2, lambda x, y: jnp.sqrt(1 - y))
    solution = je.solve(caustic, 1.0)
    v, valid = np.asarray(solution.v), np.asarray(solution.valid)
    assert solution.status != je.Status.SUCCESS
    assert valid[v < 0.5].all()
    assert not valid[v > 2 / 3].any()
    miss = np.abs(solution.y - (1.5 * v[:, None]) ** (2 / 3))
    assert np.all(miss[valid] <= 3 * solution.error[valid] + 1e-9)
    assert np.isfinite(solution.x + solution.y).all()


@pytest.mark.parametrize("name", ["tschirnhausen", "catenary", "exponential", "ellipse"])
def test_the_chosen_depth_is_useful_and_trusted(name):
    example = solved(name)[0]
    solution = je.solve(example.caustic)
    assert solution.valid.all()
    assert solution.v[-1] > example.v_max / 3
    assert example.relative_error(solution) < 2e-3


def test_cusps_at_the_ends_do_not_keep_the_rest_shallow():
    astroid = je.Caustic.from_function(lambda t: (jnp.cos(t) ** 3, jnp.sin(t) ** 3), 0.02, 1.55)
    solution = je.solve(astroid)
    assert solution.valid.mean() >= 0.9
    assert jnp.hypot(solution.x[-1, 50], solution.y[-1, 50]) > 0.53  # the caustic is at 0.5

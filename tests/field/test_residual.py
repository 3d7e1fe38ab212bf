import dataclasses

import numpy as np
from truth import solved


def test_the_residual_is_small_on_an_exact_mesh_in_a_variable_medium():
    example, solution = solved("bent_catenary")
    x, y = example.exact(solution.u, solution.v)
    assert np.median(dataclasses.replace(solution, x=x, y=y).residual()) < 1e-6
    assert np.median(solution.residual()) < 1e-5


def test_the_residual_measures_a_wrong_scale():
    solution = solved("circle")[1]
    stretched = dataclasses.replace(solution, x=2 * solution.x, y=2 * solution.y)
    np.testing.assert_allclose(stretched.residual(), 0.75, atol=1e-3)

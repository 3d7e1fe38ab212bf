import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from jaxeik.errors import InputError
from jaxeik.media.grid import GridIndex

X, Y = np.linspace(-1, 1, 12), np.linspace(0, 2, 9)


def medium(x, y):
    return 1.5 + 0.3 * np.sin(x + 0.5 * y) * np.exp(-0.2 * y)


VALUES = medium(X[None, :], Y[:, None])


def scipy_spline(x, y, values, at_x, at_y, order_x=0, order_y=0):
    column = make_interp_spline(x, values.T, min(5, len(x) - 1))(at_x, order_x)
    return make_interp_spline(y, column, min(5, len(y) - 1))(at_y, order_y)


@pytest.mark.parametrize(("num_x", "num_y"), [(12, 9), (2, 7), (3, 5)])
def test_values_and_gradients_match_scipy_on_uneven_axes(num_x, num_y):
    rng = np.random.default_rng(num_x)
    x, y = (np.cumsum(rng.uniform(0.3, 1, count)) for count in (num_x, num_y))
    values = rng.uniform(2, 2.1, (num_y, num_x))
    at_x, at_y = rng.uniform(x[0] - 0.1, x[-1] + 0.1, 20), rng.uniform(y[0] - 0.1, y[-1] + 0.1, 20)
    at_x[:2], at_y[:2] = x[[0, -1]], y[[1, -1]]
    grid = GridIndex(x, y, values)
    index, slopes = jax.vmap(jax.value_and_grad(grid, (0, 1)))(at_x, at_y)
    expected = [
        [scipy_spline(x, y, values, *point, *orders) for point in zip(at_x, at_y, strict=True)]
        for orders in [(0, 0), (1, 0), (0, 1)]
    ]
    np.testing.assert_allclose([index, *slopes], expected, atol=1e-11)
    np.testing.assert_array_equal(grid.values, values)


def test_descending_axes_and_broadcasting():
    grid = GridIndex(X[::-1], Y[::-1], VALUES[::-1, ::-1])
    x, y = np.linspace(-1, 1, 5), np.linspace(0, 2, 4)[:, None]
    np.testing.assert_allclose(grid(x, y), medium(x[None, :], y), atol=1e-6)
    assert grid.contains(x, y).all()
    assert not grid.contains([-1.01, 1.01, 0, 0, np.nan], [1, 1, -0.01, 2.01, 1]).any()


def test_finite_and_positive_however_far_out():
    grid = GridIndex(X, Y, np.random.default_rng(0).uniform(1, 2, VALUES.shape))
    x, y = np.random.default_rng(1).choice([-np.inf, -1e300, -3, 1.5, 2.5, 1e9], (2, 20))
    index, slopes = jax.vmap(jax.value_and_grad(grid, (0, 1)))(x, y)
    assert (index > 0).all() and np.isfinite([index, *slopes]).all()


def test_built_under_a_trace_with_one_bad_member():
    def probe(values, x):
        return GridIndex(x, Y, values)(0.3, 0.7)

    batch = jnp.stack([VALUES, VALUES * np.nan])
    index, gradient = jax.jit(jax.vmap(jax.value_and_grad(probe), (0, None)))(batch, X)
    assert np.isnan(index[1])
    change = np.random.default_rng(0).normal(size=VALUES.shape)  # the spline is linear in values
    assert np.sum(gradient[0] * change) == pytest.approx(scipy_spline(X, Y, change, 0.3, 0.7))


def test_float32():
    with jax.enable_x64(False):
        index = GridIndex(X, Y, VALUES)(0.3, 0.7)
    assert index.dtype == np.float32
    assert float(index) == pytest.approx(medium(0.3, 0.7), abs=1e-6)


@pytest.mark.parametrize(
    ("x", "values", "message"),
    [
        (X, VALUES.T, "transpose"),
        (X, VALUES[1:], r"shape \(8, 12\)"),
        (X, np.where(X > 0.9, 0, VALUES), r"values\[0, 11\] is 0, at \(x, y\) = \(1, 0\)"),
        (X, VALUES * np.nan, "is nan"),
        (X, VALUES + 0j, "real"),
        (X, np.ma.masked_greater(VALUES, 1.6), "masked"),
        (X, [[1, 2], [1]], "rectangular"),
        (X**2, VALUES, "strictly"),
        (X * np.inf, VALUES, "finite"),
        (VALUES, VALUES, "not a mesh"),
        (X[:1], VALUES[:, :1], "from 2 to"),
    ],
)
def test_bad_grids(x, values, message):
    with pytest.raises(InputError, match=message):
        GridIndex(x, Y, values)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, gammaln
from numpy.testing import assert_allclose
from scipy import special

from jaxeik._jax import as_closure
from jaxeik._jax.complexify import along_paths, obstacle
from jaxeik.numerics.chebyshev import ClenshawCurtis

B = 0.3 + 0.2j
SERIES = np.array([0.5, -1.0, 2.0])


def continued(functions, path):
    lifted = as_closure(lambda t: [f(t) for f in functions], "f", 1, (len(functions),))
    assert obstacle(lifted) is None
    return np.asarray(jax.jit(along_paths)(lifted, path))


def test_formulas_continue_as_their_holomorphic_forms():
    pairs = [
        (lambda t: jnp.abs(1 + B * t), lambda z: np.sqrt((1 + B * z) * (1 + B.conjugate() * z))),
        (lambda t: jnp.exp(1j * t).real, np.cos),
        (lambda t: jnp.exp(1j * t).conj().imag, lambda z: -np.sin(z)),
        (lambda t: jnp.angle(jax.lax.complex(1.0, t)), np.arctan),
        (lambda t: jnp.hypot(t, 2), lambda z: np.sqrt(z**2 + 4)),
        (lambda t: jnp.linalg.norm(jnp.array([t, 2])), lambda z: np.sqrt(z**2 + 4)),
        (lambda t: jnp.polyval(SERIES, t), lambda z: np.polyval(SERIES, z)),
        (lambda t: jnp.dot(SERIES, t ** jnp.arange(3.0)), lambda z: np.polyval(SERIES[::-1], z)),
        (lambda t: jnp.where(jnp.array(True), t, 2**t) + jnp.abs(-1.0), lambda z: z + 1),
        (lambda t: jnp.cbrt(t - 8), lambda z: -((8 - z) ** (1 / 3))),
        (lambda t: jnp.arccosh(t + 2), lambda z: np.arccosh(z + 2)),
        (jnp.arccos, np.arccos),
        (jax.nn.softplus, lambda z: np.log1p(np.exp(z))),
        (jax.nn.sigmoid, lambda z: 1 / (1 + np.exp(-z))),
        (jnp.sinc, np.sinc),
        (erf, special.erf),
    ]
    path = np.linspace(0, -0.5 + 0.6j, 5)
    values = continued([formula for formula, _ in pairs], path)
    assert_allclose(values, np.transpose([truth(path) for _, truth in pairs]), atol=1e-12)


def test_many_valued_functions_are_followed_across_their_cuts():
    pairs = [
        (lambda t: jnp.sqrt(jnp.exp(2 * t)), np.exp),
        (lambda t: jnp.log(jnp.exp(t)), lambda z: z),
        (lambda t: jnp.exp(t) ** 0.3, lambda z: np.exp(0.3 * z)),
        (lambda t: jnp.abs(jnp.exp((1 + 1j) * t)), np.exp),
        (lambda t: jnp.arcsinh(jnp.sinh(t)), lambda z: z),
        (lambda t: jnp.arctanh(jnp.tanh(t)), lambda z: z),
    ]
    path = np.linspace(1, 1 + 8j, 40)
    values = continued([formula for formula, _ in pairs], path)
    assert_allclose(values, np.transpose([truth(path) for _, truth in pairs]), atol=1e-12)


@jax.jit
def hypot(a, b):
    return jnp.abs(a) + b


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        (jnp.abs, "abs"),
        (lambda t: jnp.abs(jnp.exp(1j * t).real), "abs"),
        (lambda t: hypot(t, t), "abs"),
        (lambda t: jnp.where(t > 0, t, 0), "where"),
        (jax.nn.relu, "max"),
        (jnp.floor, "floor"),
        (lambda t: t.astype(int), "integers"),
        (lambda t: jax.lax.fori_loop(0, 3, lambda _, a: jnp.sign(a), t), "sign"),
        (gammaln, "lgamma"),
    ],
)
def test_what_cannot_be_continued_is_named(formula, named):
    assert named in obstacle(as_closure(formula, "f", 1, ()))


def test_the_error_of_an_integral_is_estimated_as_a_pole_nears_its_end():
    rule, poles = ClenshawCurtis(17), np.array([1.02, 1.1, 1.3, 0.5 + 0.3j])
    values = 1 / (poles[None] - np.asarray(rule.nodes))
    total, error = jax.jit(lambda values: (rule.total(values), rule.error(values)))(values)
    missed = np.abs(total - np.log(poles / (poles - 1)))
    assert np.all(missed < 3 * error) and np.all(error < 300 * missed)

"""Recover a medium's parameter, and a caustic's shape, from values of v in the shadow.

The data come from closed forms, not from `solve`. The fit is Gauss-Newton, with the Jacobian of
`solve` and `eikonal` by forward differentiation. Prints the table of docs/calibration.md.
Run: python experiments/inverse_problems.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxeik as je

jax.config.update("jax_enable_x64", True)

NUM_PROBES = 60
NOISES = 0.0, 0.01  # the standard deviation of each value of v, relative to it


def layered_medium(random):
    """In n^2 = 1 - a y the line y = 0 is a caustic, and v = (2/3) sqrt(a) y^(3/2)."""
    truth = np.array([0.6])
    x, y = random.uniform([-0.7, 0.1], [0.7, 0.4], (NUM_PROBES, 2)).T

    def caustic(p):
        return je.Caustic.from_function(lambda t: (t, 0), -2, 2, lambda x, y: (1 - p[0] * y) ** 0.5)

    return ["a"], truth, np.array([0.4]), caustic, 0.2, (x, y, 2 / 3 * truth[0] ** 0.5 * y**1.5)


def ellipse_shape(random):
    """The example's ellipse, from a start that is too round and off centre."""
    example = je.examples.ellipse()
    u = np.linspace(0, example.caustic.length, NUM_PROBES, endpoint=False)
    v = random.uniform(0.03, 0.1, NUM_PROBES)
    x, y = map(np.diagonal, example.exact(u, v))

    def caustic(p):
        def curve(t):
            return p[2] + p[0] * jnp.cos(t), p[3] + p[1] * jnp.sin(t)

        return je.Caustic.from_function(curve, 0, 2 * np.pi, closed=True)

    names = ["half width", "half height", "centre x", "centre y"]
    return names, np.array([2, 1.5, 0, 0]), np.array([1.9, 1.7, 0.1, -0.1]), caustic, 0.3, (x, y, v)


def recover(linearised, start, measured):
    """The parameters, their standard errors, and the number of steps."""
    parameters = start
    for steps in range(1, 21):  # noqa: B007
        jacobian, v = map(np.asarray, linearised(parameters))
        seen = np.isfinite(v)  # a probe may lie outside the shadow of a poor guess
        matrix, misfit = jacobian[seen] / measured[seen, None], 1 - v[seen] / measured[seen]
        change = np.linalg.lstsq(matrix, misfit)[0]
        parameters = parameters + change
        if np.abs(change).max() < 1e-7:
            break
    assert seen.all()
    variance = misfit @ misfit / (len(misfit) - len(start))
    return parameters, np.sqrt(variance * np.diag(np.linalg.inv(matrix.T @ matrix))), steps


def run(problem):
    random = np.random.default_rng(0)
    names, truth, start, caustic, v_max, (x, y, v) = problem(random)

    def model(parameters):
        predicted = je.solve(caustic(parameters), v_max).eikonal(x, y).imag
        return predicted, predicted

    linearised = jax.jit(jax.jacfwd(model, has_aux=True))
    for noise in NOISES:
        found, spread, steps = recover(linearised, start, v * random.normal(1, noise, v.shape))
        print(f"{problem.__name__}, noise {noise:.0%}: {steps} steps")
        for i, name in enumerate(names):
            print(
                f"  {name:12} true {truth[i]:g}, start {start[i]:g}, found {found[i]:.4f} "
                f"+- {spread[i]:.1g}, off by {abs(found[i] - truth[i]):.0e}"
            )


if __name__ == "__main__":
    run(layered_medium)
    run(ellipse_shape)

"""Sources whose whole waves are known exactly, for the tests and the experiments."""

import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg, special

import jaxeik as je
from jaxeik.rays import Family

SOURCE_DEPTH = 1000.0
TAPER = np.radians(11)


def layer_green(x, y, k):
    """Of a source at the origin in n^2 = 1 - y, on the grid of x and y != 0, from Airy modes."""
    top = np.sqrt(1 + max(0, -y.min())) + 25 / (k * np.abs(y).min()) + 0.3
    count = int(8 * k * top)
    q = (np.arange(count) + 0.5) * top / count
    upper, lower = (
        k ** (2 / 3) * (side(y, 0)[:, None] - 1 + q[None] ** 2) for side in (np.maximum, np.minimum)
    )

    def decay(z):
        return 2 / 3 * np.maximum(z, 0) ** 1.5

    def scaled(z):
        """Ai exp(decay) and (Bi + i Ai) exp(-decay); far out, both fall like z^(-1/4)."""
        near = np.minimum(z, 90)
        ai, _, bi, _ = special.airy(near)
        tail = (np.maximum(near, 1) / np.maximum(z, 1)) ** 0.25
        return tail * ai * np.exp(decay(near)), tail * (bi + 1j * ai) * np.exp(-decay(near))

    modes = scaled(upper)[0] * scaled(lower)[1] * np.exp(decay(lower) - decay(upper))
    return k ** (1 / 3) * modes @ np.cos(k * np.outer(q, x)) * top / count


def layer(metre=1.0, speed=1.0, time=5.0):
    return Family.from_point(
        0, 0, time * metre / speed, lambda x, y: jnp.sqrt(1 - y / metre) / speed
    )


def bent_layer(b, power=0):
    """The layer under zeta = ((1 + b z)^power - 1) / (b power), and the map from zeta to z.

    The power 0 stands for the limit, z = (exp(b zeta) - 1) / b.
    """
    b, power = np.array(b, complex), np.array(power + 1e-12)  # arrays, so one program serves all

    def index(x, y):
        log = jnp.log(1 + b * (x + 1j * y))
        zeta = jnp.expm1(power * log) / (b * power)
        return jnp.sqrt(1 - zeta.imag) * jnp.exp((power - 1) * log.real)

    def forward(zeta):
        return np.expm1(special.log1p(power * b * zeta) / power) / b

    return Family.from_point(0, 0, 4.5, index), forward


def blobs(*rows):
    """An index of 1 and three Gaussians, each a row (height, x, y, radius)."""
    rows = np.array([*rows, *[(0, 0, 0, 1)] * (3 - len(rows))], float)
    return lambda x, y: (
        1 + sum(a * jnp.exp(-((x - u) ** 2 + (y - v) ** 2) / w**2) for a, u, v, w in rows)
    )


def helmholtz(index, source, k, waist=None, count=384):
    """An axis over [-2, 2] and, on its grid, the wave of a point or a Gaussian beam along x.

    No rays: this is the convergent Born series (arXiv:1601.05997), inside an absorbing frame.
    """
    axis, spacing = np.linspace(-3, 3, count, endpoint=False, retstep=True)
    squares = np.asarray(index(*np.meshgrid(axis, axis))) ** 2
    frame = special.erfc((2.7 - np.abs(axis)) / 0.2)
    medium = k**2 * (squares + 0.25j * np.maximum(frame[None], frame[:, None]))
    mean = (medium.real.max() + medium.real.min()) / 2
    damping = 1.05j * np.abs(medium - mean).max()
    potential = medium - mean - damping
    p, q = np.meshgrid(*[2 * np.pi * fft.fftfreq(count, spacing)] * 2)
    # A delta function whose spectrum fades between the shortest wave and the grid's limit.
    low, high = k * np.sqrt(squares.max()), np.pi / spacing
    delta = special.erfc(7 * ((np.hypot(p, q) - low) / (high - low) - 0.5)) / (2 * spacing**2)
    delta = delta * np.exp(-1j * (p * (source[0] + 3) + q * (source[1] + 3)))
    if waist:
        profile = np.sqrt(np.pi) * waist * np.exp(-((q * waist / 2) ** 2))
        delta *= -2j * np.sqrt(np.maximum(k**2 - q**2, 0)) * profile
    green, gain, psi = 1 / (p**2 + q**2 - mean - damping), -potential / damping, 0 * delta
    while True:
        change = gain * (fft.ifft2(green * (fft.fft2(potential * psi) + delta)) - psi)
        psi += change
        if np.linalg.norm(change) < 1e-6 * np.linalg.norm(psi):
            inside = np.flatnonzero(np.abs(axis) <= 2)[::4]
            return axis[inside], psi[np.ix_(inside, inside)]


def astroid_wave(x, y, k, a):
    """Plane waves with the phase a cos 2t, on the grid of x and y."""
    t = np.linspace(0, 2 * np.pi, int(4 * k + 200), endpoint=False)
    of_y = np.exp(1j * k * (np.outer(y, np.sin(t)) + a * np.cos(2 * t)[None]))
    return of_y @ np.exp(1j * k * np.outer(np.cos(t), x)) / len(t)


def astroid(k, a, radius=2.0):
    """Their wavefront, a travel time `radius` before the centre."""

    def front(t):
        h, slope = radius + a * jnp.cos(2 * t), -2 * a * jnp.sin(2 * t)
        return slope * jnp.sin(t) - h * jnp.cos(t), -h * jnp.sin(t) - slope * jnp.cos(t)

    def amplitude(t):
        spread = 2 * np.pi * k * (radius - 3 * a * jnp.cos(2 * t))
        return np.exp(1j * (np.pi / 4 - k * radius)) / jnp.sqrt(spread)

    return Family.from_curve(front, 0, 2 * np.pi, 2 * radius, amplitude=amplitude)


def munk_speed(depth):
    eta = 2 * (depth - 1300) / 1300
    return 1500 * (1 + 0.00737 * (eta - 1 + np.exp(-eta)))


def munk(axisymmetric=False):
    """From a table, with y the depth, and a taper that keeps the rays off its ends."""
    depth = np.linspace(0, 5000, 101)
    return Family.from_point(
        0,
        SOURCE_DEPTH,
        68,
        je.ProfileIndex(depth, 1 / munk_speed(depth)),
        np.radians([-15, 15]),
        amplitude=lambda t: jnp.exp(-((t / TAPER) ** 12)),
        axisymmetric=axisymmetric,
    )


def munk_modes(x, depth, frequency, axisymmetric=False, taper=True):
    """That wave on a grid, from normal modes in a basis of sines on a deeper ocean."""
    k, top, height = 2 * np.pi * frequency, -600.0, 6600.0
    m = np.arange(1, int(0.55 * height * k / 1500 / np.pi) + 60)
    nodes = top + height * (np.arange(8 * len(m)) + 0.5) / (8 * len(m))
    cosines = fft.dct((k / munk_speed(nodes)) ** 2) / (2 * len(nodes))
    matrix = cosines[abs(m[:, None] - m)] - cosines[m[:, None] + m]
    matrix -= np.diag((m * np.pi / height) ** 2)
    local = k / munk_speed(SOURCE_DEPTH)
    squares, vectors = linalg.eigh(matrix, subset_by_value=((local * np.cos(0.28)) ** 2, np.inf))
    along = np.sqrt(squares)

    def modes(z):
        return np.sqrt(2 / height) * np.sin(np.outer(z - top, m) * np.pi / height) @ vectors

    weights = modes(SOURCE_DEPTH)[0]
    if taper:
        weights = weights * np.exp(-(((np.arccos(along / local + 0j) ** 2).real / TAPER**2) ** 6))
    phase = np.outer(along, x)
    spreading = (
        0.25j * special.hankel1(0, phase)
        if axisymmetric
        else 0.5j * np.exp(1j * phase) / along[:, None]
    )
    return modes(depth) * weights @ spreading


def munk_zones(x, depth, frequency):
    """On the grid: the points within an Airy length of a fold, and those that are so of a cusp.

    From the rays' own depths at each range, where the depth's derivative in the angle vanishes.
    """
    from scipy.integrate import solve_ivp

    angles = np.radians(np.linspace(-10, 10, 401))
    start = np.cos(angles) / munk_speed(SOURCE_DEPTH)

    def rates(_, state):
        z, p = state.reshape(2, -1)
        speed, slope = munk_speed(z), munk_speed(z + 1e-20j).imag * 1e20
        return np.concatenate([p / start, -slope / speed**3 / start])

    first = np.concatenate([np.full(401, SOURCE_DEPTH), start * np.tan(angles)])
    rays = solve_ivp(rates, (0, x[-1]), first, "DOP853", x, rtol=1e-9, atol=1e-12).y
    z, p = rays.reshape(2, 401, -1)
    dz, dp = np.gradient(z, axis=0), np.gradient(p, axis=0)
    fold, cusp = np.zeros((2, len(depth), len(x)), bool)
    crossing = dz[:-1] * dz[1:] < 0
    counts = crossing.sum(axis=0)
    for i, j in zip(*np.nonzero(crossing), strict=True):
        bend = abs(dz[i + 1, j] - dz[i, j]) / dp[i, j] ** 2
        length = np.cbrt(bend / 2 / (2 * np.pi * frequency) ** 2)
        near = np.abs(depth - z[i, j]) < length
        fold[near, j] = True
        # A cusp is where two folds are born close together.
        twins = np.abs(np.flatnonzero(crossing[:, j]) - i)
        if (
            counts[j] >= counts[max(j - len(x) // 100 - 1, 0)] + 2
            and ((twins > 0) & (twins < 80)).any()
        ):
            cusp[np.abs(depth - z[i, j]) < max(length, 40), j] = True
    return fold, cusp


def relative_error(found, exact, where=...):
    return np.linalg.norm((np.asarray(found) - exact)[where]) / np.linalg.norm(exact[where])


def decibels(ratio):
    return 20 * np.log10(np.abs(ratio) + 1e-300)

import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.special import hankel1, jv

import jaxeik as je


def circle_at(shift):
    def curve(t):
        return shift + jnp.cos(t), jnp.sin(t)

    return je.solve(je.Caustic.from_function(curve, 0, 2 * np.pi, closed=True), 0.3)


@pytest.fixture(scope="module")
def circle():
    return circle_at(jnp.zeros(()))


@pytest.fixture(autouse=True)
def settings_are_left_alone():
    pyplot.switch_backend("agg")
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before


def test_matplotlib_loads_on_first_use_and_pyplot_later_still():
    code = (
        "import sys, jaxeik; assert 'matplotlib' not in sys.modules; jaxeik.plot.shadow; "
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=je.__path__[0] + "/..")


def test_the_shadow_is_drawn_on_the_given_axes(circle):
    _, axes = pyplot.subplots()
    assert je.plot.shadow(circle, axes, points=[[1, 0], [0, 1]]) is axes
    points, caustic = (line.get_xydata() for line in axes.lines)
    assert sorted(points.tolist()) == [[0, 1], [1, 0]]
    np.testing.assert_allclose(np.hypot(*caustic.T), 1, atol=1e-9)
    assert (axes.get_xlabel(), axes.get_ylabel(), pyplot.get_fignums()) == ("$x$", "$y$", [1])


def test_small_caustics_far_apart_each_fill_a_panel_with_their_points():
    shifts, t = jnp.array([0.0, 100, 200, 300]), np.linspace(0, 6, 3000)[:, None]
    points = np.stack([np.asarray(shifts) + np.cos(t), np.sin(t).repeat(4, 1)], axis=-1)
    whole = je.plot.shadow([circle_at(shift) for shift in shifts], points=points.reshape(-1, 2))
    whole.figure.canvas.draw()
    for shift, panel in zip(shifts, whole.figure.axes[1:], strict=True):
        np.testing.assert_allclose(panel.get_xlim(), [shift - 1, shift + 1], atol=0.1)
        assert len(panel.lines[0].get_xdata()) == 3000 and panel.bbox.width > 150


@pytest.mark.slow
def test_the_field_of_a_circle_is_bessels(circle):
    axes = je.plot.field(circle, 30, window=(0.8, 1.2, -0.01, 0.01), pixels=41)
    shown, exact = axes.images[0].get_array()[0], jv(30, 30 * np.linspace(0.8, 1.2, 41)) ** 2
    np.testing.assert_allclose(shown / shown.max(), exact / exact.max(), atol=0.01)
    with pytest.warns(UserWarning, match="false fringes"):
        je.plot.field(circle, 3000, axes, show="phase", window=(0.8, 1.2, -0.01, 0.01), pixels=41)


@pytest.mark.slow
def test_rays_from_a_point_are_straight_in_a_uniform_medium():
    axes = je.plot.rays(je.rays.Family.from_point(1.0, 2.0, 3.0, angles=(0, 1)), count=5)
    ends = np.array([line[-1] for line in axes.collections[0].get_segments()]) @ [1, 1j]
    np.testing.assert_allclose(ends, 1 + 2j + 3 * np.exp(1j * np.arange(0.1, 1, 0.2)), atol=1e-9)


@pytest.mark.slow
def test_the_field_of_a_point_source_is_hankels():
    source = je.rays.Family.from_point(0.0, 0.0, 3.0)
    axes = je.plot.field(source, 100, show="decibels", window=(1, 2, 0, 1), pixels=9)
    distance = np.hypot(*np.meshgrid(np.linspace(1, 2, 9), np.linspace(0, 1, 9)))
    exact = 20 * np.log10(abs(hankel1(0, 100 * distance)) / 4)
    np.testing.assert_allclose(axes.images[0].get_array(), exact, atol=0.2)


def test_what_cannot_be_drawn_is_named(circle):
    batch = jax.tree.map(lambda a: a[None], circle)
    for draw, message in [
        (lambda: je.plot.shadow(batch), "batch"),
        (lambda: je.plot.shadow([]), "no solution"),
        (lambda: je.plot.shadow(circle, points=np.ones((2, 5))), "shape"),
        (lambda: je.plot.field(circle, 30, show="size"), "intensity"),
        (lambda: je.plot.field(circle, 30, window=(1, 0, 0, 1)), "window"),
        (lambda: je.plot.rays(circle), "Family"),
        (lambda: je.plot.calibration(circle), "calibrate"),
    ]:
        with pytest.raises(je.InputError, match=message):
            draw()


def test_a_medium_shows_its_nodes_and_what_lies_between():
    from matplotlib.figure import Figure

    depth, speed = [0, 20, 20, 100], [5.8, 6.0, 6.5, 8.1]
    crust = je.ProfileIndex(depth, speed, interpolation="linear", quantity="speed", repeats="jump")
    axes = je.plot.medium(crust, Figure().add_subplot())
    line, nodes = axes.lines
    np.testing.assert_allclose(nodes.get_data(), [speed, depth])
    deep = line.get_ydata() > 20
    np.testing.assert_allclose(line.get_xdata()[deep], 6.1 + line.get_ydata()[deep] / 50)
    assert axes.yaxis_inverted() and "speed" in axes.get_xlabel()

    axes = je.plot.medium(
        je.GridIndex([0, 1], [0, 2], [[1, 1.2], [1.4, 1.6]]), Figure().add_subplot()
    )
    assert axes.collections[0].get_clim() == pytest.approx((1, 1.6))
    assert len(axes.lines[0].get_xdata()) == 4 and not axes.yaxis_inverted()
    with pytest.raises(je.InputError, match="ProfileIndex or GridIndex"):
        je.plot.medium(1.5)

import math

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeik.errors import InputError
from jaxeik.media.formula import parse_index


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2", 2),
        (" 1 + 0.1*x^2\n - y**3 ", 1.025 - 8),
        ("-x^2 + 2^-1 + 2^3^2", -0.25 + 0.5 + 512),
        ("sqrt(3 − y²/2) × pi / e", math.pi / math.e),
        ("ln(y) + atan2(y, x) + hypot(3, 4)", math.log(2) + math.atan2(2, -0.5) + 5),
        ("9^9^9^9", math.inf),
    ],
)
def test_values(text, expected):
    assert float(parse_index(text)(-0.5, 2)) == pytest.approx(expected, rel=1e-14)


def test_derivatives_of_powers_at_zero_and_below():
    second = jax.grad(jax.grad(parse_index("x^1 + x^2 + (x - 1)^-2 + (x - 1)^3.0")))
    assert float(jax.jit(second)(0.0, 0.0)) == pytest.approx(2 + 6 - 6)


def test_equal_formulas_share_a_compilation():
    assert len({parse_index("1 + x"), parse_index("1 + x"), parse_index("1 + y")}) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "breaks off"),
        ("2x", "write every"),
        ("1 + z", "'z' is not a known value"),
        ("1,5", "comma"),
        ("sqrt(1,5)", "takes 1"),
        ("open(x)", "not a known function"),
        ("x.real", "not allowed"),
        ("x % 2", "not allowed"),
        ("1j", "not allowed"),
        ("True", "not allowed"),
        ("1 # + x", "'#'"),
        ("1e999", "over 1e308"),
        ("-" * 1900 + "x", "nests|breaks off"),
        ("x+" * 2000 + "x", "limit"),
    ],
    ids=lambda text: text[:12],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_index(text)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*"xy12.e+-*/^(),[]'\0\n ", "sin(", "if"]), max_size=8))
def test_any_text_gives_a_scalar_or_one_line(pieces):
    try:
        index = parse_index("".join(pieces))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert index(0.5, 0.25).shape == ()

"""The parts of the H100 census that need no CUDA compiler."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from experiments import h100_census
from experiments.h100_census import Module, measure_trips

OUTER, INNER = "loop_aaaaaaaaaaaa", "loop_bbbbbbbbbbbb"
HLO = """HloModule jit_f, is_scheduled=true

%fused (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  ROOT %sine = f64[] sine(%p)
}

%test (p: f64[]) -> pred[] {
  %p = f64[] parameter(0)
  ROOT %less = pred[] fusion(%p), kind=kLoop, calls=%fused
}

%two (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  %a = (f64[], /*index=1*/s8[4]{0}) custom-call(%p), custom_call_target="__cublas$gemm"
  %b = f64[] get-tuple-element(%a), index=0
  %start = (f64[], f64[], u32[]) copy-start(%b)
  ROOT %done = f64[] copy-done(%start)
}

%outer (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  %a = f64[] while(%p), condition=%test, body=%two, metadata={op_name="jit(f)/INNER"}
  ROOT %b = f64[] fusion(%a), kind=kLoop, calls=%fused
}

ENTRY %main (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  %a = f64[] while(%p), condition=%test, body=%two, backend_config={"known_trip_count":{"n":"10"}}
  %b = f64[] conditional(%p, %a, %a), branch_computations={%test, %two}
  %c = f64[] call(%b), to_apply=%two
  ROOT %d = f64[] while(%c), condition=%test, body=%outer, metadata={op_name="jit(f)/OUTER"}
}
""".replace("OUTER", OUTER).replace("INNER", INNER)


def halve(x):
    """One trip for each halving that brings x down to 1."""
    return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)


def nested(count):
    """`count` outer trips, of which number i has i inner ones."""

    def step(state):
        return state[0] + 1, state[1] + halve(2.0 ** state[0])

    return lax.while_loop(lambda state: state[0] < count, step, (0.0, 0.0))


def trips(function, *arguments):
    return sorted(measure_trips(function, *arguments).values())


def test_each_loop_of_a_module_counts_its_own_trips():
    kernels, waits, loops = Module(HLO).count({OUTER: 3, INNER: 7})
    tests = (3 + 1) + (7 + 3)  # A loop is tested once more than it runs, each time it is entered.
    assert kernels == 10 * 2 + 2 + 2 + 3 * 1 + 7 * 2 + tests
    assert waits == 1 + tests
    assert [loop.trips for loop in loops] == [3, 7]


def test_a_loop_without_measured_trips_is_an_error():
    with pytest.raises(LookupError, match=INNER):
        Module(HLO).count({OUTER: 3})
    with pytest.raises(LookupError, match="jit.f./scatter"):
        Module(HLO.replace(INNER, "scatter")).count({OUTER: 3, INNER: 7})


def test_trips_are_measured_in_nested_batched_and_idle_loops():
    assert trips(nested, 5.0) == [5, 0 + 1 + 2 + 3 + 4]
    assert trips(jax.vmap(halve), jnp.array([2.0, 64.0, 8.0])) == [6]
    assert trips(lambda x: lax.cond(x < 0, halve, jnp.sin, x), 8.0) == [0]
    assert trips(lambda n: lax.fori_loop(0, n, lambda _, x: jnp.cos(x), 0.0), 9) == [9]


def test_a_shared_function_counts_at_each_call():
    shared = jax.jit(halve)
    assert trips(lambda x: shared(x) + shared(4 * x), 8.0) == [3 + 5]


def test_a_label_does_not_depend_on_which_jaxprs_are_shared():
    def loop(first, second):
        return lambda x: lax.while_loop(lambda x: x > 1, lambda x: first(second(x)), x)

    one, other = (jax.jit(lambda x: x / 2) for _ in range(2))
    assert measure_trips(loop(one, one), 16.0) == measure_trips(loop(one, other), 16.0)


def test_cudas_branch_is_measured_inside_a_lowering_rule():
    primitive = Primitive("halve")
    primitive.def_abstract_eval(lambda x: x)

    def rule(x):
        return lax.platform_dependent(x, cpu=jnp.ones_like, default=halve)

    mlir.register_lowering(primitive, mlir.lower_fun(rule, multiple_results=False))
    assert trips(primitive.bind, 16.0) == [4]
    assert jax.jit(primitive.bind)(12.0) == 1  # The CPU has its own branch again.


def test_the_labels_reach_the_optimised_module():
    with h100_census._as_on_cuda(lambda *_: None):
        module = Module(jax.jit(nested).lower(5.0).compile().as_text())
    assert [loop.trips for loop in module.count(measure_trips(nested, 5.0))[2]] == [5, 10]


def test_a_missing_compiler_is_explained(monkeypatch):
    monkeypatch.setattr(h100_census, "has_compiler", lambda: False)
    with pytest.raises(ModuleNotFoundError, match="pip install .* nvidia-cuda-nvcc-cu12"):
        h100_census.census(jnp.sin, 1.0)

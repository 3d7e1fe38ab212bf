"""What this package's primitives share: each runs a traced function, its `term`, in its own way.

JAX can be told a transpose, or a choice that waits until the platform is known, only through a
primitive. The derivative of each is the same primitive with the term's derivative inside, and so is
the transpose. That derivative computes the term's values again, as under `jax.checkpoint`.

A term takes the leaves of a pytree and then, if it is one of many, its number.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, mlir


def primitive(name: str, run: Callable[..., list], types: Callable[..., list]) -> Any:
    """A primitive with several results, which `run` computes and whose types `types` gives."""
    made: Any = core.Primitive(name)
    made.multiple_results = True
    made.is_high = lambda *_, **__: False
    made.def_impl(run)
    made.def_abstract_eval(types)
    mlir.register_lowering(made, mlir.lower_fun(run, multiple_results=True))
    return made


def trace(function: Callable[..., Any], given: Any, *number: Any) -> tuple[Any, Any]:
    """The term of `function(given, *number)`, and the structure of its result."""
    leaves, structure = jax.tree.flatten(given)

    def flat(leaves: list, *number: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *number)

    term, shapes = jax.make_jaxpr(flat, return_shape=True)(leaves, *number)
    return term, jax.tree.structure(shapes)


def evaluate(term: Any, leaves: Sequence[Any], *number: Any) -> list:
    return core.jaxpr_as_fun(term)(*leaves, *number)


def changes(
    repeat: Callable, term: Any, leaves: Sequence, tangents: Sequence, values: list
) -> list:
    """The tangents of the `values` that `repeat(term, leaves)` has given.

    A result that does not depend on the tangents gets a symbolic zero, as JAX would give it. A real
    one would be carried into later loops, which may have no derivative.
    """
    places = [j for j, change in enumerate(tangents) if not isinstance(change, ad.Zero)]
    smooth = [j for j, value in enumerate(values) if jnp.issubdtype(value.dtype, jnp.inexact)]
    moved: set[int] = set()

    def change_of_term(given: tuple, *number: Any) -> list:
        leaves, tangents = given

        def push(*tangents: jax.Array) -> list:
            part = _part(term, leaves, number, places, smooth)
            return jax.jvp(part, tuple(leaves[j] for j in places), tangents)[1]

        traced = jax.make_jaxpr(push)(*tangents)
        moved.update(j for j, found in zip(smooth, _depend_on_inputs(traced), strict=True) if found)
        pairs = zip(smooth, evaluate(traced, tangents), strict=True)
        return [change for j, change in pairs if j in moved]

    found = repeat(change_of_term, (list(leaves), [tangents[j] for j in places]))
    known = dict(zip(sorted(moved), found, strict=True))
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return [known.get(j, zero) for j, zero in enumerate(zeros)]


def transposed(
    repeat: Callable, term: Any, leaves: Sequence, cotangents: Sequence, stacked: bool = False
) -> list:
    """The cotangents of the leaves that a term is linear in, and None for the others.

    `repeat` must add up what the terms give. `stacked` cotangents have a row for each term.
    """
    places = [j for j, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)]
    used = [j for j, change in enumerate(cotangents) if not isinstance(change, ad.Zero)]
    shapes = [jax.ShapeDtypeStruct(leaves[j].aval.shape, leaves[j].aval.dtype) for j in places]

    def transposed_term(given: tuple, *number: Any) -> tuple:
        known, cotangents = given
        own = [each[number] for each in cotangents] if stacked else cotangents
        return jax.linear_transpose(_part(term, known, number, places, used), *shapes)(own)

    known = [None if j in places else leaf for j, leaf in enumerate(leaves)]
    found = repeat(transposed_term, (known, [cotangents[j] for j in used])) if used else ()
    by_place = dict(zip(places, found, strict=False))
    return [by_place.get(j) for j in range(len(leaves))]


def _part(term: Any, leaves: Sequence, number: tuple, places: list, results: list) -> Callable:
    """Some results of a term, as a function of the leaves at these places alone."""

    def function(*values: jax.Array) -> list:
        given = dict(zip(places, values, strict=True))
        found = evaluate(term, [given.get(j, leaf) for j, leaf in enumerate(leaves)], *number)
        return [found[j] for j in results]

    return function


def _depend_on_inputs(traced: Any) -> list[bool]:
    """For each result of a traced function, whether any argument leads to it."""
    reached = set(map(id, traced.jaxpr.invars))
    for equation in traced.jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(result) in reached for result in traced.jaxpr.outvars]

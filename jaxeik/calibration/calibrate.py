"""`calibrate` and its result."""

import dataclasses
import logging
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxeik._jax import real
from jaxeik.calibration import descent, targets
from jaxeik.errors import InputError, check_count, is_concrete
from jaxeik.methods.base import Method

_MAX_STEPS = 1_000_000
_MAX_STARTS = 1024
_SPREAD = 1.5  # the standard deviation of the other starts, in the logarithm of each parameter


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What `calibrate` found.

    Attributes:
        method: the best method seen, from any start and at any step.
        loss: its loss: the RMS over the examples of the relative error, or of the residual.
        history: the loss at the start that led to it, then after each step.
        parameters: each tuned parameter at the same points.
        histories: the `history` of every start, a row each. The first began at the given method.
        num_retreats: how many steps of `history` were taken back.
        interrupted: whether Ctrl-C ended the run early.
    """

    method: Method
    loss: float
    history: np.ndarray = dataclasses.field(repr=False)
    parameters: dict[str, np.ndarray] = dataclasses.field(repr=False)
    histories: np.ndarray = dataclasses.field(repr=False)
    num_retreats: int
    interrupted: bool


def calibrate(
    method: Method,
    examples: Any,
    steps: int = 500,
    *,
    against: Method | str | None = None,
    optimizer: Any = None,
    fixed: Iterable[str] = (),
    starts: int = 1,
    seed: int = 0,
    num_u: int = 101,
    num_v: int = 91,
    progress: bool = False,
) -> Calibration:
    """Tune a method's continuous parameters by gradient descent through `solve`.

    Ctrl-C ends the run and returns what is done, marked `interrupted`.

    Args:
        method: where to start, such as `QuasiReversibility()`.
        examples: one or a list of: an `Example`, a `Caustic`, or a pair (caustic, v_max).
        steps: of the optimiser. One that overflows is halved, and counts.
        against: a more accurate method, or "residual". None takes an example's own solution,
            and `AngleMarch()` for a caustic without one.
        optimizer: any optax optimiser. It moves a dictionary of the parameters' logarithms
            down the logarithm of the loss. None is Adam, with a rate that decays.
        fixed: the names of parameters to hold.
        starts: how many runs to make at once. All but the first start at random nearby.
        seed: for those starts.
        num_u: the mesh's columns. The best parameters depend on the mesh.
        num_v: the mesh's rows.
        progress: show a bar on standard error.
    """
    from tqdm.auto import tqdm

    names = _free_names(method, fixed)
    check_count("steps", steps, 0, _MAX_STEPS)
    check_count("starts", starts, 1, _MAX_STARTS)
    check_count("seed", seed, 0, 2**63)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}")
    groups = jax.device_put(targets.prepare(method, examples, against, num_u, num_v))
    explicit = method.explicit(num_u)
    walkers = descent.begin(_starting_points(explicit, names, starts, seed), optimizer=optimizer)

    chunks: list[Any] = []
    interrupted = False
    try:
        with tqdm(total=steps, desc="calibrate", unit="step", disable=not progress) as bar:
            while len(chunks) * descent.CHUNK <= steps:
                walkers, records = descent.advance(
                    walkers, explicit, groups, real(max(steps, 1)), optimizer=optimizer
                )
                chunks.append(jax.device_get(records))
                bar.set_postfix(loss=f"{chunks[-1][0].min():.3g}", refresh=False)
                bar.update(min(steps, len(chunks) * descent.CHUNK - 1) - bar.n)
    except KeyboardInterrupt:
        if not chunks or not np.isfinite(chunks[-1][0]).any():
            raise
        logging.getLogger("jaxeik").warning("calibration interrupted; keeping the best so far")
        interrupted = True
    losses, values, retreats = jax.tree.map(lambda *a: np.hstack(a)[:, : steps + 1], *chunks)
    return _result(method, losses, values, retreats, interrupted)


def _free_names(method: Any, fixed: Iterable[str]) -> list[str]:
    if not isinstance(method, Method):
        raise InputError(f"method must be an object such as QuasiReversibility(), not {method!r}")
    if not is_concrete(method) or any(map(np.ndim, jax.tree.leaves(method))):
        raise InputError(
            "calibrate takes one plain method, not a batch or a traced one; use starts"
        )
    kind, held = type(method).__name__, {fixed} if isinstance(fixed, str) else set(fixed)
    if not method.bounds:
        raise InputError(f"{kind} has no continuous parameter to tune; use it as it is")
    if unknown := held - method.bounds.keys():
        raise InputError(
            f"{kind} has no parameter {unknown.pop()!r} to fix; it has {', '.join(method.bounds)}"
        )
    if held == method.bounds.keys():
        raise InputError(f"every parameter of {kind} is fixed; leave one free")
    return [name for name in method.bounds if name not in held]


def _starting_points(method: Method, names: list[str], starts: int, seed: int) -> descent.Point:
    shifts = np.random.default_rng(seed).normal(0, _SPREAD, (starts, len(names)))
    shifts[0] = 0
    points = {}
    for name, shift in zip(names, shifts.T, strict=True):
        point = np.log(float(getattr(method, name))) + shift
        # Reflected in the bound, so that no two starts coincide on it.
        points[name] = real(np.minimum(point, 2 * np.log(method.bounds[name]) - point))
    return points


def _result(
    method: Method,
    losses: np.ndarray,
    parameters: dict[str, np.ndarray],
    retreats: np.ndarray,
    interrupted: bool,
) -> Calibration:
    if not np.isfinite(losses).any():
        raise InputError(
            f"the march overflowed in all {losses.size:,} trials; start from stronger "
            "regularisation, fix fewer parameters, take more steps or lower v_max"
        )
    start, step = np.unravel_index(losses.argmin(), losses.shape)
    best = {name: np.array(values[start, step]) for name, values in parameters.items()}
    return Calibration(
        method=descent.with_parameters(method, best),
        loss=float(losses[start, step]),
        history=losses[start],
        parameters={name: parameters[name][start] for name in method.bounds if name in best},
        histories=losses,
        num_retreats=int(retreats[start, -1]),
        interrupted=interrupted,
    )

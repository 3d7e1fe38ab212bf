import copy
import dataclasses
import json
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxeik as je
from jaxeik.methods.parameters import Tuning, load_method, remember, save_method, tuning_of

VERSION_1 = {
    "format": "jaxeik parameters",
    "format_version": 1,
    "method": "QuasiReversibility",
    "parameters": {"lam": 0.25, "mu": None, "xi": 2},
}


@pytest.mark.parametrize(
    "method",
    [
        je.AngleMarch(),
        je.ComplexRays(),
        je.QuasiReversibility(),
        je.ScaledQuasiReversibility(),
        je.QuasiReversibility(1e-7 / 3, 0.1 + 0.2, np.pi / 2, 12345.678),
        je.AngleMarch(17.3, max_nodes=257),
    ],
)
def test_a_method_comes_back_to_the_last_bit(method, tmp_path):
    save_method(tmp_path / "p.json", method)
    assert eqx.tree_equal(load_method(tmp_path / "p.json"), method)


def test_where_a_method_was_tuned_is_kept(tmp_path):
    tuning = Tuning(1.5, 4.0, 0.25, 101, 91)
    save_method(tmp_path / "p.json", remember(je.QuasiReversibility(), tuning))
    assert tuning_of(load_method(tmp_path / "p.json")) == tuning
    assert tuning_of(je.QuasiReversibility()) is None


def test_a_copy_keeps_where_it_was_tuned_and_a_changed_method_does_not():
    tuning, plain = Tuning(1.5, 4.0, 0.25, 101, 91), je.QuasiReversibility()
    tuned = remember(plain, tuning)
    assert tuning_of(copy.deepcopy(tuned)) == tuning_of(pickle.loads(pickle.dumps(tuned))) == tuning
    assert jax.tree.structure(tuned) == jax.tree.structure(plain) and repr(tuned) == repr(plain)
    for other in plain, jax.tree.map(np.sqrt, tuned), dataclasses.replace(tuned, xi=0.1):
        assert tuning_of(other) is None


def test_version_1_is_read_with_defaults_and_a_byte_order_mark(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(VERSION_1), encoding="utf-8-sig")
    assert eqx.tree_equal(load_method(tmp_path / "p.json"), je.QuasiReversibility(0.25, xi=2))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": "other"}, "not a parameter file"),
        ({"format_version": 3}, "upgrade"),
        ({"format_version": "1"}, "damaged"),
        ({"method": "Euler"}, "AngleMarch"),
        ({"tuned_for": {"num_u": 101}}, "tuned_for"),
        ({"tuned_for": dict.fromkeys(Tuning._fields, 0)}, "tuned_for"),
        ({"tuned_for": [1, 2, 3, 4, 5]}, "tuned_for"),
        ({"method": []}, "unknown"),
        ({"method": "Regularised"}, "unknown"),
        ({"parameters": [1]}, "names and numbers"),
        ({"parameters": {"lambda": 1}}, "it has lam, mu, nu, xi"),
        ({"parameters": {"nu": 2}}, "at most 1.57"),
        ({"parameters": {"nu": None}}, "must be a number"),
        ({"parameters": {"nu": "0.5"}}, "must be a number"),
        ({"parameters": {"xi": float("nan")}}, "finite"),
        ("0 1\n2 3\n", "not a parameter file"),
        ('{\n"format": }', "line 2"),
    ],
)
def test_a_bad_file_is_refused_by_name(change, words, tmp_path):
    text = change if isinstance(change, str) else json.dumps(VERSION_1 | change)
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(je.InputError, match=f"p.json.*{words}"):
        load_method(tmp_path / "p.json")


def test_a_refused_method_leaves_the_old_file(tmp_path):
    (tmp_path / "p.json").write_text("old")
    with pytest.raises(je.InputError, match="batch"):
        save_method(tmp_path / "p.json", jax.tree.map(lambda a: a[None], je.AngleMarch(3)))
    with pytest.raises(je.InputError, match="out of range"):
        save_method(tmp_path / "p.json", jax.tree.map(lambda a: -a, je.AngleMarch(3)))
    assert (tmp_path / "p.json").read_text() == "old"

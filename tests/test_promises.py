"""Every released name, argument and flag still works, and every saved file still opens."""

import csv
import inspect
import json
import lzma
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import released
from data import write

import jaxeik as je
from jaxeik.cli import main
from jaxeik.methods.parameters import load_method
from jaxeik.storage import read_arrays

SAVED = Path(__file__).parent / "data" / "0.1.0"
INTERFACE = json.loads((SAVED / "interface.json").read_text())
SOLUTIONS = (
    "angle-march", "quasi-reversibility", "complex-rays", "closed", "formula", "grid", "batch",
)  # fmt: skip
BY_POSITION = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


@pytest.fixture
def path(name, tmp_path):
    packed = SAVED / f"{name}.npz.xz"
    if not packed.exists():
        return SAVED / f"{name}.npz"
    (tmp_path / packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))
    return tmp_path / packed.stem


def assert_calls_still_work(then, now):
    kinds = {name: kind for name, kind, _ in now}
    defaults = {name: default for name, _, default in now}
    for place, (name, kind, default) in enumerate(then):
        assert kinds.get(name) in (kind, "POSITIONAL_OR_KEYWORD"), name
        assert kind not in BY_POSITION or now[place][0] == name, f"{name} has moved"
        assert default in ("required", defaults[name]), f"{name} has another default"
    added = defaults.keys() - {name for name, _, _ in then}
    assert not [name for name in added if defaults[name] == "required" and "VAR" not in kinds[name]]


@pytest.mark.parametrize("name", [name for name in INTERFACE if ":" in name])
def test_a_released_name_keeps_its_arguments_and_attributes(name):
    thing = released.find(name)
    then, now = INTERFACE[name], released.describe(thing)
    if then.get("arguments"):
        assert_calls_still_work(then["arguments"], now["arguments"])
    for method, arguments in then.get("methods", {}).items():
        assert_calls_still_work(arguments, now["methods"][method])
    assert set(then.get("attributes", ())) <= set(now.get("attributes", ()))
    assert then.get("members", {}).items() <= now.get("members", {}).items()
    if then.get("order"):  # a tuple that users unpack can neither grow nor change its order
        assert now["order"] == then["order"]
    module, _, short = name.partition(":")
    if module in released.MODULES and "/" not in short:
        assert short in released.find(module).__all__


def test_released_modules_are_attributes_of_the_package():
    assert inspect.isfunction(je.methods.parameters.load_method)
    assert issubclass(je.InputError, ValueError)


@pytest.mark.parametrize("name", [name for name in INTERFACE if ":" not in name])
def test_a_released_command_keeps_its_flags(name):
    now = released.flags()[name.removeprefix("jaxeik").strip()]
    for flag, then in INTERFACE[name].items():
        assert set(then["choices"]) <= set(now[flag]["choices"]) or not now[flag]["choices"], flag
        assert (now[flag]["nargs"], now[flag]["default"]) == (then["nargs"], then["default"]), flag
    assert all(INTERFACE[name][flag]["required"] for flag in now if now[flag]["required"])


@pytest.mark.parametrize("name", [*SOLUTIONS, "solve/solution"])
def test_a_released_solution_opens_whole_and_can_be_saved_again(path, tmp_path):
    je.load(path).save(tmp_path / "again.npz")
    with np.load(path) as saved:
        for solution in je.load(path), je.load(tmp_path / "again.npz"):
            for entry in "u", "v", "x", "y", "error", "valid", "status", "method":
                np.testing.assert_array_equal(getattr(solution, entry), saved[entry], strict=True)
            chosen = {f"regularisation.{k}": v for k, v in solution.regularisation.items()}
            wanted = {key: saved[key] for key in saved if key.startswith("regularisation.")}
            np.testing.assert_equal(jax.device_get(chosen), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_released_solution_gives_the_values_that_it_gave(name, path):
    solution = je.load(path)
    if name == "batch":
        solution = jax.tree.map(lambda leaf: leaf[1], solution)
    with np.load(SAVED / "values.npz") as values:
        for key, now in write.probe(solution).items():
            then = values[f"{name}.{key}"]
            assert np.isfinite(then).any()
            np.testing.assert_allclose(now, then, rtol=1e-6, atol=1e-7, err_msg=key)


def test_released_parameter_files_open():
    for method in (
        je.AngleMarch(12.5, max_nodes=97),
        je.QuasiReversibility(0.01, 0.1, 0.4, 0.7),
        je.ComplexRays(),
    ):
        loaded = load_method(SAVED / f"{type(method).__name__}.json")
        assert jax.tree.structure(loaded) == jax.tree.structure(method)
        assert jax.tree.leaves(loaded) == jax.tree.leaves(method)


@pytest.mark.slow
def test_a_released_field_opens_and_is_its_solutions():
    _, saved = read_arrays(SAVED / "solve" / "field.npz", "jaxeik field", 1)
    now = je.load(SAVED / "solve" / "solution.npz").field(*np.meshgrid(saved["x"], saved["y"]), 5.0)
    trusted = np.isfinite(saved["field"])
    assert saved["k"] == 5 and trusted.sum() > 20
    np.testing.assert_allclose(now[trusted], saved["field"][trusted], rtol=1e-5, atol=1e-7)


def test_released_sweep_folders_open():
    values, status = je.load(SAVED / "sweep-reduced")
    assert list(status) == [0, 0, je.Status.BAD_CURVE, 0, 0]
    np.testing.assert_allclose(values["length"], np.where(status, np.nan, 2 * write.RADII))
    batch = je.load(SAVED / "batch.npz")
    np.testing.assert_allclose(values["edge"][1][:2], batch.y[:2, -1], atol=1e-9)
    whole = je.load(SAVED / "sweep-whole").values
    np.testing.assert_allclose([whole.x, whole.y], [batch.x[:2], batch.y[:2]], atol=1e-9)
    assert whole.valid.all() and len(whole.regularisation["degree"]) == 2


@pytest.mark.slow
def test_a_released_sweep_resumes_on_the_users_word(tmp_path):
    folder = shutil.copytree(SAVED / "sweep-reduced", tmp_path / "sweep")
    saved = je.load(folder).values["edge"][0]
    (folder / "members-000000004-000000005.npz").unlink()
    call = write.member, write.RADII, write.summary
    with pytest.raises(je.InputError, match=r"keep_earlier=True.*je\.load"):
        je.sweep(*call, folder=folder)
    resumed = je.sweep(*call, folder=folder, keep_earlier=True).values["edge"][0]
    np.testing.assert_array_equal(resumed[:4], saved[:4])
    np.testing.assert_allclose(resumed[4], saved[4], atol=1e-5)


def test_released_sweep_rows_are_recalled(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAVED / "arc.txt", ".")
    shutil.copytree(SAVED / "survey" / "progress", "out/progress")
    assert (
        main(["sweep", "arc.txt", "--v-max=0.1", "--num-u=17", "--num-v=9", "--keep-earlier"]) == 0
    )
    assert "1 from an earlier run" in capsys.readouterr().out
    with open("out/summary.csv") as now, open(SAVED / "survey" / "summary.csv") as then:
        assert list(csv.reader(now)) == list(csv.reader(then))

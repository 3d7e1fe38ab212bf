"""Every released name, argument and flag still works, and every saved file still opens."""

import csv
import inspect
import json
import lzma
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released
from data import write

import jaxeik as je
from jaxeik.cli import main
from jaxeik.methods.parameters import load_method
from jaxeik.storage import read_arrays

DATA = Path(__file__).parent / "data"
COMMON = "angle-march", "quasi-reversibility", "complex-rays", "closed", "grid", "batch"
SOLUTIONS = {"0.1.0": (*COMMON, "formula"), "0.2.0": (*COMMON, "scaled-quasi-reversibility")}
RELEASES = list(SOLUTIONS)
INTERFACES = {each: json.loads((DATA / each / "interface.json").read_text()) for each in RELEASES}
NAMES = [(each, name) for each in RELEASES for name in INTERFACES[each] if ":" in name]
COMMANDS = [(each, name) for each in RELEASES for name in INTERFACES[each] if ":" not in name]
# Files of one name run one after the other, so that the second reuses the programs of the first.
FILES = sorted(((each, name) for each in RELEASES for name in SOLUTIONS[each]), key=lambda f: f[1])
BY_POSITION = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"

every_release = pytest.mark.parametrize("release", RELEASES)


@pytest.fixture
def path(release, name, tmp_path):
    packed = DATA / release / f"{name}.npz.xz"
    if not packed.exists():
        return DATA / release / f"{name}.npz"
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


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_a_released_name_keeps_its_arguments_and_attributes(release, name):
    thing = released.find(name)
    then, now = INTERFACES[release][name], released.describe(thing)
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


@pytest.mark.parametrize(("release", "name"), COMMANDS)
def test_a_released_command_keeps_its_flags(release, name):
    now = released.flags()[name.removeprefix("jaxeik").strip()]
    for flag, then in INTERFACES[release][name].items():
        assert set(then["choices"]) <= set(now[flag]["choices"]) or not now[flag]["choices"], flag
        assert (now[flag]["nargs"], now[flag]["default"]) == (then["nargs"], then["default"]), flag
    assert all(INTERFACES[release][name][flag]["required"] for flag in now if now[flag]["required"])


@pytest.mark.parametrize(("release", "name"), FILES + [(r, "solve/solution") for r in RELEASES])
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
@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_released_solution_gives_the_values_that_it_gave(release, name, path):
    solution = je.load(path)
    if name == "batch":
        solution = jax.tree.map(lambda leaf: leaf[1], solution)
    with np.load(DATA / release / "values.npz") as values:
        for key, now in write.probe(solution).items():
            then = values[f"{name}.{key}"]
            assert np.isfinite(then).any()
            np.testing.assert_allclose(now, then, rtol=1e-6, atol=1e-7, err_msg=key)


@every_release
def test_released_parameter_files_open(release):
    methods = [
        je.AngleMarch(12.5, max_nodes=97),
        je.QuasiReversibility(0.01, 0.1, 0.4, 0.7),
        je.ComplexRays(),
    ]
    if release != "0.1.0":
        methods.append(je.ScaledQuasiReversibility(*write.SCALED))
    for method in methods:
        loaded = load_method(DATA / release / f"{type(method).__name__}.json")
        assert jax.tree.structure(loaded) == jax.tree.structure(method)
        assert jax.tree.leaves(loaded) == jax.tree.leaves(method)


@pytest.mark.slow
@every_release
def test_a_released_field_opens_and_is_its_solutions(release):
    _, saved = read_arrays(DATA / release / "solve" / "field.npz", "jaxeik field", 1)
    solution = je.load(DATA / release / "solve" / "solution.npz")
    now = solution.field(*np.meshgrid(saved["x"], saved["y"]), 5.0)
    trusted = np.isfinite(saved["field"])
    assert saved["k"] == 5 and trusted.sum() > 20
    np.testing.assert_allclose(now[trusted], saved["field"][trusted], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("release", RELEASES[1:])  # 0.1.0 had no such command
def test_a_released_wave_opens_whole_and_is_that_of_a_point_in_open_water(release):
    _, saved = read_arrays(DATA / release / "wave" / "wave.npz", "jaxeik wave", 1)
    assert set(saved) == {"x", "y", "k", "field", "error", "transmission_loss"}
    np.testing.assert_allclose([saved["x"], saved["y"]], np.linspace([100, 0], [500, 300], 16).T)
    assert saved["k"] == pytest.approx(2 * np.pi * 200)
    distance = np.hypot(saved["x"][None], saved["y"][:, None] - 100)
    exact = np.exp(1j * saved["k"] * distance / write.SOUND_SPEED) / (4 * np.pi * distance)
    assert saved["field"].shape == saved["error"].shape == exact.shape
    assert (np.abs(saved["field"] - exact) <= saved["error"]).all()
    assert (saved["error"] < 0.05 * np.abs(exact)).all()
    loss = -20 * np.log10(4 * np.pi * np.abs(saved["field"]))
    np.testing.assert_allclose(saved["transmission_loss"], loss)


@every_release
def test_released_sweep_folders_open(release):
    values, status = je.load(DATA / release / "sweep-reduced")
    assert list(status) == [0, 0, je.Status.BAD_CURVE, 0, 0]
    np.testing.assert_allclose(values["length"], np.where(status, np.nan, 2 * write.RADII))
    batch = je.load(DATA / release / "batch.npz")
    np.testing.assert_allclose(values["edge"][1][:2], batch.y[:2, -1], atol=1e-9)
    whole = je.load(DATA / release / "sweep-whole").values
    np.testing.assert_allclose([whole.x, whole.y], [batch.x[:2], batch.y[:2]], atol=1e-9)
    assert whole.valid.all() and len(whole.regularisation["degree"]) == 2


def summary_by_another_program(solution):
    """The released sweep's values exactly, from a program that cannot have its fingerprint.

    Whether `write.summary` itself still has it depends on JAX's version and on the processor.
    """
    return jax.tree.map(lambda a: jnp.negative(-a), write.summary(solution))


@pytest.mark.slow
@every_release
def test_a_released_sweep_resumes_on_the_users_word(release, tmp_path):
    folder = shutil.copytree(DATA / release / "sweep-reduced", tmp_path / "sweep")
    saved = je.load(folder).values["edge"][0]
    (folder / "members-000000004-000000005.npz").unlink()
    call = write.member, write.RADII, summary_by_another_program
    with pytest.raises(je.InputError, match=r"keep_earlier=True.*je\.load"):
        je.sweep(*call, folder=folder)
    resumed = je.sweep(*call, folder=folder, keep_earlier=True).values["edge"][0]
    np.testing.assert_array_equal(resumed[:4], saved[:4])
    np.testing.assert_allclose(resumed[4], saved[4], atol=1e-5)


@every_release
def test_released_sweep_rows_are_recalled(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / release / "arc.txt", ".")
    shutil.copytree(DATA / release / "survey" / "progress", "out/progress")
    assert (
        main(["sweep", "arc.txt", "--v-max=0.1", "--num-u=17", "--num-v=9", "--keep-earlier"]) == 0
    )
    assert "1 from an earlier run" in capsys.readouterr().out
    with open("out/summary.csv") as now, open(DATA / release / "survey" / "summary.csv") as then:
        assert list(csv.reader(now)) == list(csv.reader(then))

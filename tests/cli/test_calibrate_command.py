import numpy as np
import pytest
from matplotlib.image import imread

import jaxeik as je
from jaxeik.calibration import descent
from jaxeik.cli import main
from jaxeik.methods.parameters import load_method


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXEIK_CACHE", "off")


def test_parameters_tuned_on_points_lower_the_true_error(tmp_path, capsys):
    t = np.linspace(-1.5, 1.5, 60)
    np.savetxt("arc.txt", np.column_stack([t, np.cosh(t)]))
    assert main(["calibrate", "arc.txt", "--v-max", "0.45", "--steps", "60"]) == 0
    assert "60/60" in capsys.readouterr().err

    example, method = je.examples.catenary(), load_method("out/parameters.json")
    assert example.relative_error(je.solve(example.caustic, 0.45, method=method)) < 0.1
    history = np.genfromtxt("out/history.csv", delimiter=",", names=True)
    assert history["xi"][history["loss"].argmin()] == method.xi
    assert imread("out/calibration.png").std() > 0.05


def test_ctrl_c_writes_the_best_so_far_and_a_rerun_goes_on_from_it(monkeypatch):
    advance, answers = descent.advance, iter([False, True, False])

    def interrupted(*arguments, **options):
        if next(answers):
            raise KeyboardInterrupt
        return advance(*arguments, **options)

    monkeypatch.setattr(descent, "advance", interrupted)
    assert main(["calibrate", "circle"]) == 130
    first = np.genfromtxt("out/history.csv", delimiter=",", names=True)["loss"]
    assert len(first) == descent.CHUNK
    assert main(["calibrate", "circle", "--parameters", "out/parameters.json", "--steps", "1"]) == 0
    second = np.genfromtxt("out/history.csv", delimiter=",", names=True)["loss"]
    assert second[0] == pytest.approx(first.min())
    assert second[0] < first[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("circel", "cannot read circel"),
        ("circle --fix lam,rho", "'rho'"),
        ("circle --method complex-rays", "no continuous parameter"),
        ("circle --steps -1", "steps"),
    ],
)
def test_bad_input_is_one_line(arguments, words, capsys):
    assert main(["calibrate", *arguments.split()]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert words in line

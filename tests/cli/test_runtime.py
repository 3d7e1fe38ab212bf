import jax
import numpy as np
import pytest

from jaxeik._jax import RUNNER, as_closure, compiled
from jaxeik._jax.cache import ProgramCache
from jaxeik.cli.runtime import cache_folder
from jaxeik.media.medium import Medium


@pytest.fixture
def fresh_run(tmp_path):
    """Call a compiled function as a new process would, and count the times that it is traced."""

    def run(medium, value, power):
        traces = []

        @compiled
        def work(medium, value, *, power):
            traces.append(power)
            return Medium(medium(value, value) * value**power)

        token = RUNNER.set(ProgramCache(tmp_path, jax.devices()[0]).run)
        try:
            return np.asarray(work(medium, value, power=power).source).tolist(), len(traces)
        finally:
            RUNNER.reset(token)

    return run


def test_a_later_run_traces_nothing_unless_the_program_differs(fresh_run):
    uniform = Medium(np.float64(2))
    assert fresh_run(uniform, np.float64(3), 2) == (18, 1)
    assert fresh_run(uniform, np.float64(4), 2) == (32, 0)
    assert fresh_run(uniform, np.float64(4), 3) == (128, 1)
    assert fresh_run(uniform, np.ones(2), 2) == ([2, 2], 1)


def test_formulas_of_one_length_are_not_mistaken_for_each_other(fresh_run):
    for formula, wanted in (lambda x, y: x + y, 18), (lambda x, y: x * y, 27):
        assert fresh_run(Medium(as_closure(formula, "n", 2, ())), np.float64(3), 1)[0] == wanted


def test_a_damaged_program_is_compiled_again(fresh_run, tmp_path):
    fresh_run(Medium(np.float64(2)), np.float64(3), 2)
    (path,) = tmp_path.glob("*.program")
    path.write_bytes(path.read_bytes()[:-9])
    assert fresh_run(Medium(np.float64(2)), np.float64(3), 2) == (18, 1)


def test_only_a_private_folder_serves_as_the_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXEIK_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "jaxeik"
    (tmp_path / "jaxeik").chmod(0o777)
    assert cache_folder() is None

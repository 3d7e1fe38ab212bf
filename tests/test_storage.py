import io
import os
import zipfile

import numpy as np
import pytest

from jaxeik import storage
from jaxeik.errors import InputError
from jaxeik.storage import atomic_path, read_arrays, write_arrays

ARRAYS = {"x": np.arange(6.0).reshape(2, 3), "file": np.array([True]), "method": np.array("march")}


def test_round_trip_at_exactly_the_path_given(tmp_path):
    path = tmp_path / "result.dat"
    write_arrays(path, "thing", 2, ARRAYS)
    assert os.listdir(tmp_path) == ["result.dat"]
    version, arrays = read_arrays(path, "thing", 3)
    assert version == 2
    np.testing.assert_equal(arrays, ARRAYS)
    with np.load(path) as plain:
        np.testing.assert_equal(dict(plain), {**ARRAYS, "format": "thing", "format_version": 2})


def test_permissions_are_those_of_an_ordinary_file(tmp_path):
    (tmp_path / "plain").touch()
    write_arrays(tmp_path / "a.npz", "thing", 1, {})
    assert (tmp_path / "a.npz").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    ("failure", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError(28, "full"), InputError)]
)
def test_a_failed_write_keeps_the_old_file(tmp_path, failure, seen):
    path = tmp_path / "a.png"
    path.write_text("old")
    with pytest.raises(seen), atomic_path(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".png")
        temporary.write_text("half")
        raise failure
    assert os.listdir(tmp_path) == ["a.png"]
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "arrays", "message"),
    [
        ("no/a.npz", {}, "No such file"),
        (".", {}, "folder"),
        ("a.npz", {"x": [None]}, "numbers or text"),
        ("a.npz", {"format": 1}, "reserved"),
    ],
)
def test_refused_writes_leave_nothing(tmp_path, name, arrays, message):
    with pytest.raises(InputError, match=message):
        write_arrays(tmp_path / name, "thing", 1, arrays)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"x": 1}, "no format mark"),
        ({"format": "other", "format_version": 1}, "marked 'other'"),
        ({"format": "thing", "format_version": 2}, "upgrade"),
        ({"format": "thing", "format_version": "one"}, "damaged"),
        ({"format": "thing", "format_version": 1, "x": [None]}, "pickled"),
    ],
)
def test_foreign_files(tmp_path, entries, message):
    np.savez(tmp_path / "a.npz", **entries)
    with pytest.raises(InputError, match=message):
        read_arrays(tmp_path / "a.npz", "thing", 1)


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    with pytest.raises(InputError, match="No such file"):
        read_arrays(path, "thing", 1)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with pytest.raises(InputError, match="header promises"):
        read_arrays(path, "thing", 1)
    monkeypatch.setattr(storage, "MAX_ARCHIVE_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        read_arrays(path, "thing", 1)


def test_damage_never_changes_a_number(tmp_path):
    path = tmp_path / "a.npz"
    write_arrays(path, "thing", 1, ARRAYS)
    whole = path.read_bytes()
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place])
        with pytest.raises(InputError, match="truncated"):
            read_arrays(path, "thing", 1)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            _, arrays = read_arrays(path, "thing", 1)
        except InputError:
            continue
        np.testing.assert_equal(arrays, {name: ARRAYS[name] for name in arrays})


@pytest.mark.parametrize("path", [None, 3, "a\0b"])
def test_what_is_no_path_is_refused(path):
    for use in storage.make_folder, lambda p: write_arrays(p, "thing", 1, {}):
        with pytest.raises(InputError, match="expected a path"):
            use(path)
    with pytest.raises(InputError, match="expected a path"):
        read_arrays(path, "thing", 1)

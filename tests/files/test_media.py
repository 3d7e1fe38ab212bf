import numpy as np
import pytest

from jaxeik.errors import InputError
from jaxeik.files import read_grid

X, Y = np.array([0.0, 0.5, 2.0]), np.array([-1.0, 1.0])
VALUES = np.array([[1.1, 1.2, 1.3], [1.4, 1.5, 1.6]])
ROWS = "0,-1,1.1\n2,1,1.6\n.5,-1,1.2\n2,-1,1.3\n0,1,1.4\n.5,1,1.5\n"
MATRIX = "0,.5,2\n-1,1.1,1.2,1.3\n1,1.4,1.5,1.6\n"


def assert_grid(path, x=X, y=Y, values=VALUES):
    grid = read_grid(path)
    np.testing.assert_equal(list(map(np.asarray, (grid.x, grid.y, grid.values))), [x, y, values])


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        ROWS + "2,1,1.6",
        "A lens\nx;y;index\n" + ROWS.replace(",", ";").replace(".", ","),
        "index,n,y,x\n" + "\n".join(",".join(["7", *r.split(",")[::-1]]) for r in ROWS.split()),
        *[corner + MATRIX for corner in [",", "0,", "3,", "nan,", "y\\x,"]],
        MATRIX.replace(",", " "),
        "x\\y,1,-1\n0,1.4,1.1\n.5,1.5,1.2\n2,1.6,1.3",
    ],
)
def test_text_layouts(tmp_path, text):
    (tmp_path / "n.csv").write_text(text)
    assert_grid(tmp_path / "n.csv")


def test_array_layouts(tmp_path):
    x, y = np.meshgrid(X, Y, indexing="ij")
    for arrays in [{"x": X, "y": Y, "values": VALUES}, {"X": x, "Y": y, "n": VALUES.T}]:
        np.savez(tmp_path / "n.npz", **arrays)
        assert_grid(tmp_path / "n.npz")
    rows = np.stack([x, y, VALUES.T], axis=-1).reshape(-1, 3)
    for array in [rows, np.block([[np.nan, X], [Y[:, None], VALUES]])]:
        np.save(tmp_path / "n.npy", array)
        assert_grid(tmp_path / "n.npy")
    for arrays, message in [({"n": VALUES.T}, "n.npz: .*transpose"), ({}, "values or n")]:
        np.savez(tmp_path / "n.npz", x=X, y=Y, **arrays)
        with pytest.raises(InputError, match=message):
            read_grid(tmp_path / "n.npz")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS.replace("2,1,1.6\n", ""), r"no row for \(x, y\) = \(2.0, 1.0\)"),
        (ROWS + "2,1,1.7", "line 7.*another index"),
        (ROWS.replace("1.2", "-1.2"), "line 3.*not a positive"),
        ("," + MATRIX.replace("1.5", "0"), "line 3.*not a positive"),
        ("," + MATRIX.replace("1.5", ""), "line 3.*empty"),
        ("1.0," + MATRIX, "corner"),
        ("x/y," + MATRIX, "in doubt"),
        ("x,y,a,b\n0,0,1,1\n", "name the index"),
        ("0,1\n1,2\n", "indices or speeds"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "n.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / "n.csv")


@pytest.mark.filterwarnings("ignore:.* rings by")
@pytest.mark.parametrize("seed", range(20))
def test_random_grids_are_read_exactly_and_any_damaged_cell_is_refused(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "n.txt"
    x, y = (np.sort(rng.normal(size=count)) for count in rng.integers(3, 7, 2))
    values = rng.uniform(1, 2, (len(y), len(x)))
    rows = rng.permutation(np.stack([*np.meshgrid(x, y), values], axis=-1).reshape(-1, 3))
    cells = (rows if seed % 2 else np.block([[0, x], [y[:, None], values]])).astype(str)
    separator = rng.choice([",", ";", "\t", " "])
    np.savetxt(path, cells, "%s", separator)
    assert_grid(path, x, y, values)
    for row in range(len(cells)):
        damaged = cells.copy()
        damaged[row, rng.integers(row == 0, cells.shape[1])] = rng.choice(["?", "nan", "1.2.3"])
        np.savetxt(path, damaged, "%s", separator)
        with pytest.raises(InputError):
            read_grid(path)

import numpy as np
import pytest

from jaxeik import InputError
from jaxeik.files.bathymetry import read_bathymetry


@pytest.mark.parametrize(
    "text", ["range (km),depth (m)\n0,100\n2,50", "Depth [m];Range [km]\n50;2\n100;0"]
)
def test_ranges_rise_and_take_the_unit_of_the_depths(tmp_path, text):
    (tmp_path / "b.csv").write_text(text)
    with pytest.warns(UserWarning, match="converted x from km to m"):
        np.testing.assert_allclose(read_bathymetry(tmp_path / "b.csv"), [[0, 100], [2000, 50]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("range (leagues),depth (m)\n0,100\n2,50", "'leagues' is not understood"),
        ("0,100\n2,50\n1,70", "in order of x"),
        ("0,100\n1,-9999\n2,50", "fill value -9999"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "b.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_bathymetry(tmp_path / "b.csv")

"""From a path to text or arrays. The content decides the format; the suffix is not consulted."""

import codecs
import io
import os

import numpy as np

from jaxeik.errors import InputError
from jaxeik.storage import PathLike, open_input, read_npy, read_npz

MAX_FILE_BYTES = 512 * 2**20

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Unicode normalisation would do more, and turn 10² into 102.
_PLAIN = str.maketrans(
    {chr(0xFF01 + code): chr(0x21 + code) for code in range(94)}  # full-width forms
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
)


def read_source(path: PathLike) -> str | np.ndarray | dict[str, np.ndarray]:
    """The text of a file, the array of an .npy file or the arrays of an .npz file."""
    with open_input(path) as stream:
        too_large = os.fstat(stream.fileno()).st_size > MAX_FILE_BYTES
        data = b"" if too_large else stream.read(MAX_FILE_BYTES + 1)  # a pipe has no size
    if too_large or len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES:,} bytes; thin the data")
    if data.startswith(b"\x93NUMPY"):
        return read_npy(io.BytesIO(data), str(path), len(data))
    if data.startswith(b"PK\x03\x04"):
        if b"[Content_Types].xml" in data or b"opendocument" in data[:100]:
            raise InputError(f"{path} is a workbook or an office document; export it as CSV")
        return read_npz(io.BytesIO(data), str(path), MAX_FILE_BYTES)
    text = _decode(data).rstrip("\x1a")  # the end-of-file mark of DOS
    if data.startswith(b"%PDF") or text.count("\0") > 3 or "\0" in text[:16]:
        raise InputError(f"{path} is binary or compressed; save it as plain text, .npy or .npz")
    if "\0" in text:
        line = len(text[: text.index("\0") + 1].splitlines())
        raise InputError(f"{path}, line {line} has a NUL byte, as damaged files do; remove it")
    return text if text.isascii() else text.translate(_PLAIN)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    start = data[:4096]
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset::2].count(0) > len(start) / 4:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, so a wrong guess can garble only titles and names.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")

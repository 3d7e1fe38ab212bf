"""The lines above a table: telling titles from damaged rows, and finding the columns' names."""

import re

from jaxeik.files.cells import BLANKS, SEPARATORS, is_number, split_cells, to_number

_MISSING = re.compile(r"n/?a|nan|null|none|missing|err(or)?|inf|\?+|\*+|#.*", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"^\W*\d|\d\.\d|^.?\.\d")
_DATE_TIME_OR_UNIT = re.compile(
    r"\d{4}-\d\d-\d\d(T\S+)?|\d\d?[./]\d\d?[./]\d{4}|\d\d?:\d\d\S*|\b1/[^\W\d]+|[(\[]1[)\]]"
)
_NAME_AND_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^)]*\)|\[[^\]]*\]|/\s+\S+))?')
_LEAD_IN = re.compile(r"^\s*(?:[#%!]+|//)?\s*(?:(?:columns|fields|variables)\s*[:=]\s*)?", re.I)


def column_names(line: str, separator: str, width: int) -> list[str] | None:
    """The names in a header line, which may be a comment, if it has one for each column."""
    for text in (line, _LEAD_IN.sub("", line))[:: -1 if line.strip()[0] in "#%!/" else 1]:
        for candidate in dict.fromkeys([separator, *SEPARATORS]):
            if candidate == BLANKS:
                names = [name.strip("\"',") for name in _NAME_AND_UNIT.findall(text)]
            else:
                names = [name.strip("'") for name in split_cells(text, candidate)]
            if len(names) >= width and not any(names[width:]):
                return names[:width]
    return None


def resembles_data(line: str, separator: str, rows: list[list[str]]) -> bool:
    """Whether a line may be a damaged row of the table that `rows` are taken from."""
    cells = split_cells(line, separator)
    numeric = [k for k, cell in enumerate(rows[-1]) if is_number(cell)]
    if re.match(r"\s*[^\W\d][^:=\d]*[:=]", line):  # "wavelength: 0.5"
        return False
    if separator != BLANKS and len(cells) > 1 and any(map(is_number, cells)):
        return len(cells) == len(rows[-1]) or is_number(cells[0]) or _mostly_numbers(line, rows, 1)
    return _mostly_numbers(line, rows, 1 + len(rows[-1]) - len(numeric))


def _mostly_numbers(line: str, rows: list[list[str]], most_words: int) -> bool:
    tokens = re.findall(r'[^\s,;|"]+', _DATE_TIME_OR_UNIT.sub(" ", line))
    numbers = [token for token in tokens if _LIKE_A_NUMBER.search(token)]
    missing = [token for token in tokens if _MISSING.fullmatch(token) and token.strip("*")]
    words = [token for token in tokens if token[0].isalpha() and token not in numbers + missing]
    if not words:
        return bool(numbers or missing)
    numbers = [token for token in numbers if not _is_serial_number(token, rows)]
    return bool(numbers) and (len(words) <= most_words or all(map(is_number, tokens[:2])))


def _is_serial_number(token: str, rows: list[list[str]]) -> bool:
    """Whether a number is like that of "NACA 2412" or "Figure 3", and unlike the table's."""
    if not re.fullmatch(r"\d+(-\d+)?[^\W\d]*", token):
        return False
    if not token.isdecimal() or re.match(r"0\d", token):
        return True
    cells = [cell for row in rows for cell in row if is_number(cell)]
    if len(rows) >= 5 and any(re.search(r"[.,]\d*0($|[de])", cell, re.I) for cell in cells):
        return all(re.search("[.,]", cell) for cell in cells)  # the writer pads its decimals
    return float(token) > 10 + 3 * max(abs(to_number(cell)) for cell in cells)

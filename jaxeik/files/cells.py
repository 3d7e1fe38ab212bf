"""Cutting a line of text into cells, and the ways in which numbers are spelled."""

import csv
import re
from collections import Counter

BLANKS = " "  # stands for any run of white space
SEPARATORS = (";", "\t", ",", BLANKS, "|")  # on a tie, the earlier one wins

_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[de][-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE
)
_PYTHON_SPELLING = str.maketrans(",dD", ".ee")
_TWO_NUMBERS = re.compile(r"\d\s+[-+]?\d")
_FIRM_SEPARATOR = re.compile(r'\d"? *[;\t|][ \t]*"?[-+]?[.,]?\d|,\d+ +[-+]?\d+,\d')
_QUOTED_OR_BARE = re.compile(r'"[^"]*"(?!\S)|\S+')


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def to_number(cell: str) -> float:
    """The value of a cell that `is_number`, with a comma taken as the decimal mark."""
    return float(cell.translate(_PYTHON_SPELLING))


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and surrounding blanks."""
    if '"' not in line:
        cells = line.split(None if separator == BLANKS else separator)
    elif separator == BLANKS:
        cells = [cell.strip('"') for cell in _QUOTED_OR_BARE.findall(line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def find_separator(lines: list[str]) -> tuple[str, list[list[str]]]:
    """The separator that finds most numbers in rows of one width, and those rows."""
    best: tuple[int, str, list[list[str]]] = (0, BLANKS, [])
    # Between digits, a semicolon or a tab never belongs to a number, and a comma often does.
    # Nor does the blank in "1,5 2,5".
    numeric = [line for line in lines if re.search(r"\d", line)]
    has_firm = 2 * sum(map(bool, map(_FIRM_SEPARATOR.search, numeric))) > len(numeric)
    for separator in SEPARATORS:
        if separator == "," and has_firm:
            continue
        rows = [split_cells(line, separator) for line in lines]
        counts = [sum(map(is_number, row)) for row in rows]
        by_width: Counter[int] = Counter()
        for row, count in zip(rows, counts, strict=True):
            # The penalty breaks the tie in "0,5 1,5", where commas also find two numbers.
            by_width[len(row)] += 4 * count - any(map(_TWO_NUMBERS.search, row))
        # "1,5" alone is two whole numbers, since one column is of no use.
        del by_width[1]
        for width, total in by_width.most_common(1):
            if total > best[0]:
                kept = [row for row, n in zip(rows, counts, strict=True) if n and len(row) == width]
                best = (total, separator, kept)
    return best[1:]

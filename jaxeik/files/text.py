"""Tables in text files."""

import re
from collections.abc import Sequence

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.cells import BLANKS, find_separator, is_number, split_cells, to_number
from jaxeik.files.heading import column_names, resembles_data
from jaxeik.files.table import Table

_MAX_LINE_LENGTH = 10**6
_MAX_HEADING_LINES = 10_000
_CELLS_AT_ONCE = 100_000

# A spreadsheet's #N/A or #### begins with the comment mark, but stands for a lost number.
_HASH = r"#(?!N/A|NV\b|NAME\?|DIV/0|[A-Z]+!|#{2,}[,;\t]\s*[-+.\d#])"
_COMMENT = re.compile(rf'\s*"?(?:{_HASH}|[%!](?![\d.,])|//|```)')
_TRAILING_COMMENT = re.compile(rf"(?<=[\d.])\s+{_HASH}.*")
_EMPTY = re.compile(r'[\s,;|"]*$')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

REMOVE_OR_MARK = "correct it, or begin the line with # if it is no data"


class TextTable(Table):
    """Everything from the first row of numbers on is data, but for comments and blank rows."""

    def __init__(self, source: str, text: str, max_rows: int, has_corner: bool = False) -> None:
        """With `has_corner`, the first row may lack its first cell, as a matrix's axis does."""
        self.source = source
        # Blank rows are allowed for, and a vast file is refused before it is cut up.
        check_row_count(source, max(text.count("\n"), text.count("\r")) // 3, max_rows)
        self._lines = lines = text.splitlines()
        if max(map(len, lines), default=0) > _MAX_LINE_LENGTH:
            raise InputError(
                f"{source} has a line of over {_MAX_LINE_LENGTH:,} characters; "
                "write one line for each point"
            )
        content = [k for k, line in enumerate(lines) if not _is_skipped(line)]
        check_row_count(source, len(content) - _MAX_HEADING_LINES, max_rows)
        if "#" in text:
            for k in content:
                if "#" in lines[k]:
                    lines[k] = _TRAILING_COMMENT.sub("", lines[k])
        sample = [lines[k] for k in content[:: -max(1, len(content) // 25)]]
        self.separator, rows = find_separator(sample)
        if not rows:
            raise InputError(
                f"{source} has no rows of two or more numbers; "
                "write one point on each line, such as 1.5,2.25"
            )
        width = len(rows[0])
        counts = [sum(is_number(row[column]) for row in rows) for column in range(width)]
        self.numeric = [column for column in range(width) if counts[column]]
        self.names = [[] for _ in range(width)]
        self._lacks_corner = False
        start = self._find_start(content, has_corner)
        self._rows = content[start:]
        self.num_rows = len(self._rows)
        self._read_heading(content[:start], rows)

    def place(self, row: int) -> str:
        return f"{self.source}, line {self._rows[row] + 1}"

    def cell(self, row: int, column: int) -> str:
        return self._cells(row)[column]

    def is_set_apart(self) -> bool:
        """Whether the first row has a line above it and a blank line below."""
        first = self._rows[0]
        return first > 0 and self.num_rows > 1 and not self._lines[first + 1].strip()

    def _find_start(self, content: list[int], has_corner: bool) -> int:
        width = len(self.names)
        for start, k in enumerate(content[:_MAX_HEADING_LINES]):
            cells = split_cells(self._lines[k], self.separator)
            if has_corner and len(cells) == width - 1 >= 3 and all(map(is_number, cells)):
                self._lacks_corner = True
                return start
            if not has_corner and cells == ["", *map(str, range(width - 1))] and width > 2:
                continue  # pandas numbers the columns that have no names
            fits = len(cells) > self.numeric[-1] and not any(cells[width:])
            if fits and sum(map(is_number, cells)) >= min(2, len(self.numeric)):
                return start
        raise InputError(
            f"{self.source} has no row of {width} cells with numbers for x and y near its top; "
            "write one point on each line, such as 1.5,2.25"
        )

    def _read_heading(self, heading: list[int], rows: list[list[str]]) -> None:
        width = len(self.names)
        for k in reversed(heading):
            line = self._lines[k]
            names = column_names(line, self.separator, width)
            if line.strip().strip(self.separator) == str(self.num_rows):
                continue
            if names == ["", *map(str, range(width - 1))]:
                break
            if resembles_data(line, self.separator, rows):
                cells = split_cells(line, self.separator)
                if len(cells) == width and (bad := [c for c in cells if not is_number(c)]):
                    raise InputError(
                        f"{self.source}, line {k + 1}: {line.strip()[:60]!r} may be a title or "
                        f"a row in which {bad[0][:40]!r} {_complaint(bad[0])}"
                    )
                raise InputError(
                    f"{self.source}, line {k + 1}: {line.strip()[:60]!r} may be a title or a "
                    f"damaged row; {REMOVE_OR_MARK}"
                )
            if names and {"x", "y"} <= {name[:1].lower() for name in names}:
                break
            if names and self.separator != BLANKS and all(names[c] for c in self.numeric):
                break  # whatever stands above a header is no row of its table
        above = [line for line in self._lines[: self._rows[0]] if re.search(r"\w", line)]
        for line in above[-2:]:
            for column, name in enumerate(column_names(line, self.separator, width) or []):
                self.names[column].append(name)
        if heading and self.separator != BLANKS and not any(self.names):
            cells = split_cells(self._lines[heading[-1]].lower(), self.separator)
            if {"x", "y"} <= set(cells) and len(cells) > width:
                raise InputError(
                    f"{self.source}, line {heading[-1] + 1} names {len(cells)} columns, but the "
                    f"rows have {width}; give each column one name"
                )

    def _cells(self, row: int) -> list[str]:
        line, width = self._lines[self._rows[row]], len(self.names)
        cells = split_cells(line, self.separator)
        if row == 0 and self._lacks_corner:
            return ["", *cells]
        if len(cells) == width:
            return cells
        # Separators may trail some rows and not others, but no number may shift its column.
        filled = len(cells) - next(k for k, cell in enumerate([*cells[::-1], "end"]) if cell)
        if filled == self.numeric[-1] + 1 and not any(self._first_cells()[filled:]):
            return (cells + [""] * width)[:width]
        raise InputError(
            f"{self.place(row)}: {line.strip()[:60]!r} has {len(cells)} cell(s) where other rows "
            f"have {width}; {REMOVE_OR_MARK}"
        )

    def _first_cells(self) -> list[str]:
        return split_cells(self._lines[self._rows[0]], self.separator)

    def _convert(self, columns: Sequence[int], skip_corner: bool) -> np.ndarray:
        values = np.empty((self.num_rows, len(columns)))
        marks = _DecimalMarks(self.separator)
        step = max(1, _CELLS_AT_ONCE // len(columns))
        for start in range(0, self.num_rows, step):
            rows = map(self._cells, range(start, min(start + step, self.num_rows)))
            cells = [row[column] for row in rows for column in columns]
            if skip_corner and start == 0:
                cells[0] = "0"
            try:
                if "_" in "".join(cells):  # which float() would pass over
                    raise ValueError
                numbers = list(map(float, cells))
            except ValueError:
                for k, cell in enumerate(cells):
                    if not is_number(cell):
                        row, column = start + k // len(columns), columns[k % len(columns)]
                        raise self.bad_cell(row, column, _complaint(cell)) from None
                numbers = list(map(to_number, cells))
            values[start : start + step] = np.reshape(numbers, (-1, len(columns)))
            marks.see(cells, start * len(columns))
        if doubt := marks.doubt():
            row, k = divmod(doubt[0], len(columns))
            raise self.bad_cell(row, columns[k], doubt[1])
        return values


class _DecimalMarks:
    """Evidence on whether the points and commas in numbers mark decimals or thousands."""

    def __init__(self, separator: str) -> None:
        self.separator = separator
        self.first: dict[str, int] = {}  # where each mark is first seen
        self.proven = False  # some mark cannot be a thousands separator
        self.unmarked = False  # some number has no mark

    def see(self, cells: list[str], offset: int) -> None:
        joined = "".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self.first:
                self.first[mark] = offset + next(k for k, cell in enumerate(cells) if mark in cell)
        if not self.proven:
            marked = [cell for cell in cells if "." in cell or "," in cell]
            self.proven = not all(map(_GROUPED.fullmatch, marked))
            self.unmarked |= len(marked) < len(cells)

    def doubt(self) -> tuple[int, str] | None:
        """The first doubtful cell, and the complaint."""
        if len(self.first) == 2:
            return max(self.first.values()), (
                "mixes points and commas with the numbers before it; "
                "use one decimal mark and no thousands separators"
            )
        if self.proven:
            return None
        for mark, position in self.first.items():
            # Semicolons come from places where either mark may group digits.
            if self.unmarked if self.separator == ";" else mark == ",":
                return position, (
                    "may have a decimal mark or a thousands separator; remove the separators, "
                    "or add a fourth decimal to one number"
                )
        return None


def check_row_count(source: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(f"{source} is over the limit of {most:,} rows; thin the data")


def _is_skipped(line: str) -> bool:
    return not line[:1].isdigit() and bool(_EMPTY.match(line) or _COMMENT.match(line))


def _complaint(cell: str) -> str:
    if not cell:
        return "is empty; fill it in or remove the row"
    if re.fullmatch(r"[-+]?\d{1,3}([ .,']\d{3})+([.,]\d+)?", cell):
        return "has thousands separators; remove them"
    return f"is not a number like -1.5 or 2e-3; {REMOVE_OR_MARK}"

"""Run the worked examples, to redraw their pictures and write their notebooks.

python docs/tools/examples.py [PAGE ...]
"""

import contextlib
import json
import re
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parent.parent.resolve() / "examples"
BLOCK = re.compile(r"^```python\n(.*?)\n^```\n", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"^!\[.*\]\((.*)\)\n", re.MULTILINE)


def parts(page):
    """The page's text and its code, in turn."""
    return BLOCK.split(page.read_text("utf-8"))


def run(page, save=lambda figure, name: None):
    """Run every block. A picture that follows one is the figure that it drew."""
    import matplotlib.pyplot as plt

    namespace, pieces = {}, parts(page)
    for code, text in zip(pieces[1::2], pieces[2::2], strict=True):
        exec(compile(code, page.name, "exec"), namespace)
        if page.parent == FOLDER and (picture := PICTURE.search(text)):
            assert plt.get_fignums(), f"nothing draws {picture[1]}"
            save(plt.gcf(), picture[1])
        plt.close("all")


def notebook(page):
    """The page as the text of a Jupyter notebook, which draws its own pictures."""
    cells = []
    for number, part in enumerate(parts(page)):
        kind = {"cell_type": "code", "execution_count": None, "outputs": []}
        if number % 2 == 0:
            kind, part = {"cell_type": "markdown"}, PICTURE.sub("", part)
        if source := part.strip().splitlines(keepends=True):
            cells.append(kind | {"id": str(number), "metadata": {}, "source": source})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    content = {"cells": cells, "metadata": {"kernelspec": kernel}}
    return json.dumps(content | {"nbformat": 4, "nbformat_minor": 5}, indent=1) + "\n"


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(FOLDER.glob("*.md")):
        page.with_suffix(".ipynb").write_text(notebook(page), "utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page, lambda figure, name: figure.savefig(FOLDER / name, dpi=100))

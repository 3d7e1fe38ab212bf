"""MkDocs hooks: the README as the first page, the generated reference, and typeset mathematics."""

import html
import importlib
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
MODULES = "", ".rays", ".plot", ".examples", ".analytic", ".numerics", ".methods.parameters"


def reference():
    """A page that asks mkdocstrings for every name that the public modules export."""
    lines = ["# Every public name"]
    for module in (importlib.import_module("jaxeik" + name) for name in MODULES):
        lines += [f"## {module.__name__}", module.__doc__.splitlines()[0]]
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
        for name in getattr(module, "__all__", [name for name in own if name[0] != "_"]):
            value = getattr(module, name)
            if callable(value):
                options = f"heading_level: 3, heading: {name}, toc_label: {name}"
                lines.append(f"::: {value.__module__}.{name}\n    options: {{{options}}}")
            elif not hasattr(value, "__file__"):
                lines += [f"### {name}", f"`{value!r}`"]
    return "\n\n".join(lines)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "reference.md", content=reference()))
    return files


def on_page_content(content, **_):
    """Mathematics becomes MathML, which browsers typeset without a script or a network."""

    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    marked = r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>'
    return re.sub(marked, typeset, content, flags=re.DOTALL)

"""Every Python block of the README and the docs runs, a page in one namespace."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxeik as je
from docs.tools import examples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if len(examples.parts(page)) > 1],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with jax.numpy_rank_promotion("allow"):
        examples.run(page)


def test_no_block_escapes():
    for page in PAGES:
        text = page.read_text("utf-8")
        assert len(re.findall(r"```+ *py", text)) == len(examples.parts(page)) // 2, page.name
        assert not re.search(r"^    (import|from) \w+", "".join(examples.parts(page)[::2]), re.M)


def test_the_notebooks_are_those_of_the_pages():
    for page in examples.FOLDER.glob("*.md"):
        assert page.with_suffix(".ipynb").read_text("utf-8") == examples.notebook(page), page.name


def test_the_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [name for name in je.__all__ if not re.search(rf"`(je\.)?{name}\b", text)] == []


def test_the_citation_has_the_version():
    assert f"\nversion: {je.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")

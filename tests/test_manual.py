"""The manual's examples run, its site builds with no broken link, and the notebooks execute."""

import re
import shlex
from logging import WARNING
from pathlib import Path
from unittest.mock import patch

import nbclient
import nbformat
import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config

from tests.commands import run
from unfolded_sbl.layer import POSTERIORS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples_in(page):
    """Its Python, and in the guide its commands too. Other pages' commands take minutes."""
    kinds = "python|sh" if page.parent.name == "guide" else "python"
    return re.findall(rf"^```({kinds})\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_in(page)], ids=lambda p: str(p.relative_to(ROOT))
)
@patch.dict(POSTERIORS)  # the architecture page adds to it
def test_a_pages_examples_run_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, code in examples_in(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "unfolded-sbl"
            run(*(ROOT / word if word.startswith("configs/") else word for word in arguments))


def test_links_lead_to_files_in_the_repository():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_quotes_only_figures_that_the_results_pages_have():
    def figures(text):
        return set(re.findall(r"−?\d+\.\d+", text))

    section = PAGES[0].read_text("utf-8").split("\n## ")[1]
    linked = re.findall(r"\]\((docs/[\w-]+\.md)", section)
    measured = figures(" ".join((ROOT / page).read_text("utf-8") for page in linked))
    assert figures(section) and figures(section) - measured == set()


def test_the_site_builds_with_its_equations_reference_and_search(tmp_path, caplog):
    """MkDocs warns of a broken link or anchor, and of a page that the navigation leaves out."""
    build(load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path), strict=False))
    assert [record.getMessage() for record in caplog.records if record.levelno >= WARNING] == []

    equations = (ROOT / "docs/how-it-works.md").read_text("utf-8").count("```math")
    assert (tmp_path / "how-it-works.html").read_text("utf-8").count('"equation"') == equations > 0
    index = (tmp_path / "search/search_index.json").read_text("utf-8")
    assert re.search(r'"reference/unfolded_sbl\.html#[\w.]+\.recover"', index)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_executes_and_draws(path, tmp_path):
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)

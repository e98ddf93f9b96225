"""The manual's links lead somewhere, and its site builds and needs no network."""

import re
import shutil
import subprocess
import sys
import tomllib

import build_reference
import pytest
import yaml
from manual.examples import PAGES, ROOT


def text_of(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", text_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def build(sources, site):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir"]
    return subprocess.run([*command, ROOT / "docs", sources, site], capture_output=True, text=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = text_of(page)
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), anchor
    for file in re.findall(r"\b(?:scripts|jregen|tests)/[\w/]+\.\w+", text):
        assert (ROOT / file).exists(), file


def test_the_reference_is_that_of_the_docstrings(tmp_path):
    build_reference.main(["--out", str(tmp_path / "reference.md")])
    assert (tmp_path / "reference.md").read_bytes() == build_reference.REFERENCE.read_bytes()


def test_every_figure_is_shown():
    shown = "".join(map(text_of, PAGES))
    assert [x.name for x in (ROOT / "figures").glob("*.png") if x.name not in shown] == []


def test_the_site_has_its_formulas_figures_and_search_without_a_network(tmp_path):
    built = build(ROOT, tmp_path)
    assert built.returncode == 0, built.stderr
    home = text_of(tmp_path / "index.html")
    assert '<img class="formula"' in home
    assert (tmp_path / re.search(r'src="(_images/spread\.png)"', home)[1]).exists()
    assert "lopsid" in text_of(tmp_path / "searchindex.js")
    remote = r'(?:src=|<link [^>]*href=|url\(|@import )["\']?(?:https?:)?//'
    for file in [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]:
        assert not re.search(remote, text_of(file)), file


def test_a_broken_link_fails_the_build(tmp_path):
    shutil.copy(ROOT / "CITATION.cff", tmp_path)
    links = "[sound](CITATION.cff) [page](gone.md) [heading](#nowhere) ![figure](gone.png)"
    (tmp_path / "README.md").write_text(f"# Title\n\n{links}\n")
    built = build(tmp_path, tmp_path / "site")
    assert built.returncode != 0
    assert all(target in built.stderr for target in ("gone.md", "nowhere", "gone.png"))
    assert "CITATION" not in built.stderr


def test_the_citation_is_of_this_version_and_of_the_papers_in_the_manual():
    citation = yaml.safe_load(text_of(ROOT / "CITATION.cff"))
    assert (
        citation["version"] == tomllib.loads(text_of(ROOT / "pyproject.toml"))["project"]["version"]
    )
    titles = re.findall(r"\), \*(.*?)\*", text_of(ROOT / "docs" / "papers.md"))
    assert len(titles) == 4
    assert set(titles) < {paper["title"] for paper in citation["references"]}

"""Sphinx's settings for `make docs`.

The site is built from the root of the repository, so that the links in its Markdown work unchanged.
The README is its home page, and the README's table of pages is its table of contents.
"""

import base64
import html
import io
import re
import shutil
from pathlib import Path

import matplotlib
from docutils import nodes
from matplotlib import mathtext
from matplotlib.font_manager import FontProperties
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = "jregen"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "figures/*.md"]
nitpicky = True

extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
smartquotes = False  # They would turn the -- of a flag into a dash.
highlight_language = "none"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "matplotlib"
html_copy_source = html_show_copyright = html_use_index = False

FORMULA_POINTS = 14


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the home page the contents, and each table of measurements a title."""
    if page == root_doc:
        _, _, manual = source[0].partition("## The manual")
        for part, links in re.findall(r"(?m)^\| ([\w-]+) \| (\[.*) \|$", manual):
            entries = re.findall(r"\[(.*?)\]\((.*?)\)", links)
            listed = "".join(f"{title} <{file}>\n" for title, file in entries)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{listed}```\n"
    elif page.startswith("figures/"):
        title = page.removeprefix("figures/").replace("_", " ")
        source[0] = (
            f"---\norphan: true\nnosearch: true\n---\n# Measurements: {title}\n\n{source[0]}"
        )
    source[0] = re.sub(r"(?m)^```csv .*", "```none", source[0])


def typeset(formula: str) -> str:
    """An image of the formula. Matplotlib draws it, so the site needs no script and no network."""
    latex, drawing = " ".join(formula.split()), io.BytesIO()
    font = FontProperties(size=FORMULA_POINTS, math_fontfamily="cm")
    with matplotlib.rc_context({"savefig.transparent": True}):
        depth = mathtext.math_to_image(f"${latex}$", drawing, font, format="svg")
    address = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
    baseline = f"vertical-align: {-depth}pt"
    return f'<img class="formula" src="{address}" alt="{html.escape(latex)}" style="{baseline}">'


def visit_inline_formula(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(typeset(node.astext()))
    raise nodes.SkipNode


def visit_formula(translator: HTML5Translator, node: nodes.math_block) -> None:
    full_size = node.astext().replace(r"\frac", r"\dfrac")
    # Matplotlib leaves no room around a large operator.
    spaced = re.sub(r"\\(?:sum|prod)_(?:\{.*?\}|\w)", r"\\, \g<0> \\,", full_size)
    translator.body.append(f'<div class="formula">{typeset(spaced)}</div>')
    raise nodes.SkipNode


def copy_home_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("build-finished", copy_home_page)
    app.add_html_math_renderer("matplotlib", (visit_inline_formula, None), (visit_formula, None))

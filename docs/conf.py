"""The documentation site: `sphinx-build -W -c docs . site`, from the top of the checkout.

The pages stay plain Markdown. The site's contents come from the README's table, and its reference from the
docstrings of the public names.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import claimcast

ROOT = Path(__file__).parents[1]

project, release = "Claimcast", claimcast.__version__
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/**",
    "data/README.md",
    "notebooks/*.ipynb",
]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_update_mathjax = False
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
default_role = "literal"
html_theme = "furo"
html_title = f"Claimcast {release}"
html_math_renderer = "mathml"  # browsers draw it themselves, so the site needs no network
html_show_copyright = html_copy_source = False


def build_toctrees(readme):
    pages = re.findall(r"\]\((docs/[\w/-]+)\.md\)", readme.partition("\n## Manual\n")[2])
    notebooks = sorted(f"notebooks/{path.stem}" for path in (ROOT / "notebooks").glob("*.ipynb"))
    parts = {
        **{
            section.capitalize(): dict.fromkeys(page for page in pages if page.startswith(f"docs/{section}/"))
            for section in ("guides", "reference", "validation")
        },
        "Notebooks": notebooks,
        "More": ["CHANGELOG", "data/README", "docs/architecture", "CONTRIBUTING"],
    }
    return "".join(
        "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```\n"])
        for caption, entries in parts.items()
    )


def build_api_reference():
    entries = []
    for name in sorted(claimcast.__all__, key=str.lower):
        if isinstance(getattr(claimcast, name), type):
            bases = "Exception, BaseException, Mapping"
            entries.append(f".. autoclass:: claimcast.{name}\n   :members:\n   :inherited-members: {bases}\n")
        else:
            entries.append(f".. autofunction:: claimcast.{name}\n")
    return "\n## Reference\n\n```{eval-rst}\n" + "\n".join(entries) + "```\n"


def extend_page(app, page, source):
    if page == root_doc:
        source[0] += build_toctrees(source[0])
    elif page == "docs/reference/api":
        source[0] += build_api_reference()


def render_equation(writer, node):
    block = isinstance(node, nodes.math_block)
    spaced = re.sub(r"\\log (?=[\w\\])", r"\\log\\,", node.astext())  # the converter would print "logm"
    mathml = convert(spaced, display="block" if block else "inline")
    writer.body.append(f'<div class="math-wrapper">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", extend_page)
    app.add_html_math_renderer("mathml", (render_equation, None), (render_equation, None))

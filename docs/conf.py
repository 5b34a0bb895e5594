"""The manual as a site: `sphinx-build -W docs build/site`, with the extra `docs`."""

import re

project = "decsp_mpi"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
highlight_language = "none"
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"


def escape_formulas(app, what, name, thing, options, lines):
    """In the docstrings' running text, | and * are mathematics and not markup."""
    for number, line in enumerate(lines):
        if not line.startswith("    "):
            lines[number] = re.sub(r"`[^`]*`|([|*])", lambda found: "\\" * bool(found[1]) + found[0], line)


def setup(app):
    app.connect("autodoc-process-docstring", escape_formulas)

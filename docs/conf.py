"""Sphinx's settings for the manual. ``sphinx-build -W docs build/site`` builds it."""

from docutils import nodes
from numpydoc.xref import DEFAULT_LINKS
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import fastvi

_PUBLIC = {
    name: f"{module.__name__}.{name}"
    for module in (fastvi, fastvi.traffic)
    for name in module.__all__
    if name != "traffic"
} | {"traffic.assign": "fastvi.traffic.assign"}

project = "fastvi"
release = fastvi.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
]

# The pages use only Markdown that GitHub renders too.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# A name in single backticks in a docstring is a link, and a broken one is a warning.
default_role = "py:obj"
nitpicky = True

templates_path = ["_templates"]
# Some file systems ignore case.
autosummary_filename_map = {"fastvi.Sensitivity": "fastvi.Sensitivity-class"}
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True
numpydoc_xref_param_type = True
# Link our own types, and leave those of Python and NumPy as plain text.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | _PUBLIC
numpydoc_xref_ignore = "all"

html_theme = "furo"
html_title = "fastvi"
html_static_path = ["_static"]
html_css_files = ["width.css"]
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"


def _link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Link code such as ``solve_lcp(M, q)`` to the API, which plain Markdown cannot do."""
    if app.env.docname.startswith("api"):
        return
    for code in list(page.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        is_in_text = isinstance(code.parent, nodes.paragraph)
        if name in _PUBLIC and is_in_text:
            link = pending_xref(refdomain="py", reftype="obj", reftarget=_PUBLIC[name])
            code.replace_self(link)
            link.append(code)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _link_public_names)

"""Sphinx's settings for `make docs`: these pages, and a reference from the docstrings."""

project = html_title = "ctsmc_jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_default_options = {
    "members": True,
    # Members of these bases are not repeated in their subclasses.
    "inherited-members": "BaseException,Emission,Module,Sequence,Waiting,str,tuple",
}


def _is_field(app, what, name, member, skip, options):
    """A named tuple's fields are described with their class."""
    return skip or type(member).__name__ == "_tuplegetter"


def _without_types(app, what, name, member, options, lines):
    """Array shapes would be read as markup."""
    lines[:] = [line for line in lines if not line.startswith(":vartype")]


def setup(app):
    app.connect("autodoc-process-docstring", _without_types, priority=900)
    app.connect("autodoc-skip-member", _is_field)

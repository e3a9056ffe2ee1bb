"""Sphinx's settings for the manual."""

import fastumed

project = "fastumed"
release = version = fastumed.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_static_path, html_css_files = ["_static"], ["tables.css"]
html_title = f"fastumed {release}"
html_show_copyright = html_show_sourcelink = False
html_theme_options = {
    "navbar_align": "left",
    "show_toc_level": 2,
    "header_links_before_dropdown": 6,
}
html_sidebars: dict[str, list[str]] = {
    page: [] for page in ("start", "combinations", "changelog", "contributing")
}

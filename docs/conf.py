"""Sphinx's settings: `./run sphinx-build docs build/manual`."""

import lodocp

project, release, author = "lodocp", lodocp.__version__, "The lodocp developers"
html_theme, html_show_copyright = "furo", False
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3

default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True

# The tests run the demos, under mpirun. The gallery shows them with their stored pictures.
sphinx_gallery_conf = {
    "examples_dirs": "../demos",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"common\.py",
    "plot_gallery": "False",
    "remove_config_comments": True,
    "download_all_examples": False,
    "notebook_extensions": set(),
    "within_subsection_order": "FileNameSortKey",
    "write_computation_times": False,
}

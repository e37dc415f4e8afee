"""Sphinx settings. Build with: python -m sphinx -W docs docs/_build"""

import sm_singular

project = "sm_singular"
release = sm_singular.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
numpydoc_show_class_members = False

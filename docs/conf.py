from retire import __version__

project = "retire"
release = __version__
copyright = "The retire developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_static_path = html_css_files = ["style.css"]

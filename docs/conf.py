project = "ks_firedrake"
copyright = "2026, the ks_firedrake contributors"
extensions = ["myst_parser"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
html_theme_options = {"page_width": "1150px", "sidebar_width": "240px"}

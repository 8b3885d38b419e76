"""Sphinx settings."""

import shutil
from pathlib import Path

here = Path(__file__).parent
shutil.copytree(here.parent / "tutorials", here / "tutorials", dirs_exist_ok=True)

project = "rotalign"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "results/*.md", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = "rotalign"
default_role = "literal"
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make tutorials` runs them
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True

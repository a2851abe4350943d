"""Sphinx's settings. The site has the repository's layout, so that links work in both."""

import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

project = html_title = "jaxvi"
root_doc = "README"
include_patterns = ["*.md", "bench/README.md", "docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "sphinx_book_theme"
html_show_copyright = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
_PUBLIC_MEMBERS = {"check", "folds", "linear_solver", "load", "message", "schedule", "value"}
_PUBLIC_MEMBERS |= {"to_dict", "to_frame"}


def _add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The pages, in the order of the links in the README's last section."""
    if page == root_doc:
        links = re.findall(r"]\((\S+\.(?:md|ipynb))\)", source[0].partition("## Manual")[2])
        source[0] += "\n".join(["```{toctree}", ":hidden:", *links, "```"])


def _escape_formulas(*arguments: Any) -> None:
    """Docstrings are plain text, in which |x| and f(x, *args) are not markup."""
    lines = arguments[-1]
    lines[:] = [s if s.startswith(">>>") else re.sub(r"\||\*args", r"\\\g<0>", s) for s in lines]


def _is_internal(app: Sphinx, scope: str, name: str, member: Any, *_: Any) -> bool | None:
    """Of a class's members, only some are public. Its docstring describes its fields."""
    is_public = name in _PUBLIC_MEMBERS and (callable(member) or isinstance(member, property))
    return True if scope == "class" and not is_public else None


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("autodoc-process-docstring", _escape_formulas)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("build-finished", _add_index)

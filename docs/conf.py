"""The site that `make docs` builds: the README, the pages of docs/ and the docstrings.

Its source folder is the repository, so that a link works both here and in a clone.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx

from dask_evalue import __version__

ROOT = Path(__file__).parents[1]

project, release, copyright = "dask-evalue", __version__, "the dask-evalue contributors"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build"]  # or the virtual environments are searched
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]

default_role = "code"
smartquotes = False  # they would turn the -- of a flag into a dash
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Pages in the order of the README's table, and then any that it does not list."""
    if name == root_doc:
        pages = sorted(page.stem for page in ROOT.glob("docs/*") if page.suffix in (".md", ".rst"))
        listed = re.findall(r"^\| \[.*?\]\(docs/([\w-]+)\.\w+\)", source[0], re.MULTILINE)
        entries = [f"docs/{page}" for page in dict.fromkeys(listed + pages)]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *entries, "CONTRIBUTING", "```"])


def unlink_folders(app: Sphinx, name: str, source: list[str]) -> None:
    """The site offers a linked file for download, but cannot show a folder."""

    def plain(link: re.Match[str]) -> str:
        return link[1] if ((ROOT / name).parent / link[2]).is_dir() else link[0]

    source[0] = re.sub(r"\[([^\]\[]*)\]\(([\w./-]+)\)", plain, source[0])


def skip_package_docstring(
    app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    if what == "module":
        lines.clear()


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", skip_package_docstring)
    app.connect("source-read", add_navigation)
    app.connect("source-read", unlink_folders)

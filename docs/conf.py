"""The site that `make docs` builds. It needs no network, either to build or to read.

The pages hold no Sphinx markup, so that they read well as plain Markdown. The sidebar is therefore
made from the links in index.md, and each page of the API gets its list of names from `__all__`.
Symbols in running text, such as K_max, get their subscripts here too.
"""

import re
import sys
from importlib import import_module
from pathlib import Path

from docutils import nodes

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

project = "lyapunov-qkd"
release = import_module("lyapunov_qkd").__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "py:obj"
highlight_language = "none"  # a docstring's literal block is maths; its examples stay coloured
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, with their units
autosummary_generate = False
add_module_names = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]

# Bases whose members are not listed.
FOREIGN = "BaseModel, BaseException, Enum, Env, EzPickle, int, str, tuple"
SCRIPT = r"[_^](?:\{[^}]*\}|[A-Za-z0-9]+)"
BASE = r"[^\W\d_][\u2032\u0302]?|max|min|TB|\d+(?=\^)"  # a letter may have a prime or a hat
SYMBOL = re.compile(rf"(?<![\w.])((?:{BASE})(?:{SCRIPT})+)(?!\w)")


def sidebar(index: str) -> str:
    """A hidden table of contents for each section of the index, from the pages that it links."""
    trees = []
    for section in index.split("\n## ")[1:]:
        pages = re.findall(r"^\| \[[^]]+\]\(([\w./-]+)\.md\)", section, re.MULTILINE)
        options = [":hidden:", f":caption: {section.splitlines()[0]}"]
        trees += ["```{toctree}", *options, *pages, "```"] if pages else []
    return "\n".join(trees)


def api(package: str) -> str:
    """A summary of a package's exports, and then the docstring of each."""
    module = import_module(package)
    names = sorted((name for name in module.__all__ if not name.startswith("_")), key=str.lower)
    lines = [f".. module:: {package}", "", ".. autosummary::", "   :signatures: none", ""]
    lines += [f"   {name}" for name in names]
    for name in names:
        if isinstance(getattr(module, name), type):
            lines += [
                "",
                f".. autoclass:: {name}",
                "   :members:",
                f"   :inherited-members: {FOREIGN}",
            ]
        else:
            lines += ["", f".. autofunction:: {name}"]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def complete_page(app, name: str, source: list[str]) -> None:
    if name == "index":
        source[0] += f"\n{sidebar(source[0])}\n"
    elif name.startswith("reference/api/"):
        source[0] += f"\n{api(name.rpartition('/')[2])}\n"


def typeset_symbols(app, tree: nodes.document, name: str) -> None:
    verbatim = nodes.literal | nodes.math | nodes.FixedTextElement
    for paragraph in tree.findall(nodes.paragraph):
        for text in list(paragraph.findall(nodes.Text)):
            if isinstance(text.parent, verbatim) or not SYMBOL.search(text):
                continue
            parts = []
            for n, piece in enumerate(SYMBOL.split(text)):
                base, *scripts = re.split(f"({SCRIPT})", piece) if n % 2 else [piece]
                parts.append(nodes.Text(base))
                for script in filter(None, scripts):
                    kind = nodes.subscript if script[0] == "_" else nodes.superscript
                    parts.append(kind(text=script[1:].strip("{}")))
            text.parent.replace(text, parts)


def setup(app) -> None:
    app.connect("doctree-resolved", typeset_symbols)
    app.connect("source-read", complete_page)

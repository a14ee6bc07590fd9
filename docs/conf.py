"""The site, which `make docs` builds. Its source is the whole clone, so that the links between the
README, the manual and the notebooks are the same there as in the files."""

import shutil

from sphinx.util.nodes import make_refnode

import dpslice_jax

project, release = "dpslice_jax", dpslice_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.rst", "notebooks/*"]
exclude_patterns = [".*", "build"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run them
default_role, autodoc_typehints, autodoc_member_order = "py:obj", "none", "bysource"
add_module_names, napoleon_use_ivar, toc_object_entries_show_parents = False, True, "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme, html_title = "furo", "dpslice_jax"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False

CONTENTS = {
    "Start here": "tour coming-from model",
    "How to": "clustering number-of-clusters answers convergence tables observed families "
    "processes numpyro gpu large-runs",
    "Reference": "reference benchmarks file-format bibliography ../notebooks/README",
    "Internals": "algorithm paper new-family extending contributing",
}
SUBPAGES = {
    "docs/reference": "api/sampling api/posterior api/families api/priors api/results "
    "api/interop api/data api/extend",
    "notebooks/README": "*",
}


def add_contents(app, name, source):
    """The tables of contents are added here, to keep the pages plain Markdown."""

    def table(pages, *options):
        return "\n".join(["\n```{toctree}", ":hidden:", *options, *pages, "```\n"])

    if name == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += table([f"docs/{page}" for page in pages.split()], f":caption: {caption}")
    elif name in SUBPAGES:
        source[0] += table(SUBPAGES[name].split(), ":glob:")


def link_short_name(app, env, node, text):
    """Docstrings name things as users write them, such as `dp.sample` or `results.Interval`."""
    name = node["reftarget"].removeprefix("dp.").removesuffix("()")
    if found := env.get_domain("py").objects.get(f"dpslice_jax.{name}"):
        return make_refnode(app.builder, node["refdoc"], found.docname, found.node_id, text)


def add_front_page(app, error):
    if not error:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("missing-reference", link_short_name)
    app.connect("build-finished", add_front_page)

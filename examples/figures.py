"""Run the manual's examples and the notebooks again, and keep what they print and draw.

Run: python examples/figures.py [pages and notebooks]

On a page, a block of text or a picture that directly follows an example is that example's output.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"(```python\n(?P<code>.*?)```\n)(?P<text>\n```text\n.*?```\n)?"
    r"(?P<picture>\n!\[[^]]*\]\((?P<path>[^)]*)\))?",
    re.DOTALL,
)
SETUP = """
%config InlineBackend.figure_formats = ['retina']
__import__("warnings").filterwarnings("ignore", "IProgress not found")
"""


def examples_of(page):
    return [example["code"] for example in EXAMPLE.finditer(page.read_text())]


def refresh_page(page):
    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["picture"]:
            plt.savefig(page.parent / example["path"], dpi=160)
        plt.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        text = f"\n```text\n{lines}```\n" if example["text"] else ""
        return example[1] + text + (example["picture"] or "")

    names, text = {}, page.read_text()
    if any(example["text"] or example["picture"] for example in EXAMPLE.finditer(text)):
        page.write_text(EXAMPLE.sub(run, text))


def is_progress_bar(output):
    return output.get("name") == "stderr" and "Warning" not in output["text"]


def refresh_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    nbclient.execute(notebook, timeout=600, record_timing=False)
    del notebook.cells[0]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [own for own in cell.outputs if not is_progress_bar(own)]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    paths = [Path(name).resolve() for name in sys.argv[1:]]
    paths = paths or [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for path in paths:
            (refresh_page if path.suffix == ".md" else refresh_notebook)(path)

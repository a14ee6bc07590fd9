"""Make the pictures of docs/tasks.md from that page's own examples."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS, names = Path(__file__).parents[1] / "docs", {}
for code, picture in re.findall(
    r"```python\n(.*?)```\s*!\[.*?\]\((.*?)\)", (DOCS / "tasks.md").read_text(), re.DOTALL
):
    exec(code, names)
    plt.savefig(DOCS / picture, dpi=90)
    plt.close("all")

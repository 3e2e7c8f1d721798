"""Runs the manual's pages that show pictures, saves those, and prints the outputs that the pages quote."""

import os
import re

import matplotlib.pyplot as plt

from experiments.support.common import ROOT

DOCS = ROOT / "docs"

os.chdir(ROOT)
for page in ("researcher", "planner", "distributions"):
    names = {}
    for code, image in re.findall(
        r"^```python\n(.*?)^```|\(images/(.*?)\)", (DOCS / f"{page}.md").read_text(), re.S | re.M
    ):
        if image:
            plt.savefig(DOCS / "images" / image, dpi=100)
            plt.close("all")
        else:
            print(f"--- {page}")
            exec(code, names)

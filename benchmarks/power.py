"""The table of docs/studies.md, from that page's own code: python benchmarks/power.py [replicates]."""

import re
import sys
from pathlib import Path

from studying import markdown_table, workers

PAGE = Path(__file__).parent.parent / "docs" / "studies.md"
SIZES, CHANCES = [250, 500], [0.2, 0.8]


def design_of_the_page():
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    namespace = {"__name__": "page"}
    exec(blocks[0] + next(block for block in blocks if "def design(" in block), namespace)
    return namespace["design"]


def cell(row):
    return "" if row.isna()["width"] else f"{row['rejections']:.0%}, {row['width']:.2f}"


if __name__ == "__main__":
    design = design_of_the_page()
    with workers() as pool:
        table = design(SIZES, CHANCES, int(sys.argv[1]) if sys.argv[1:] else 200, pool)
    cells = table.apply(cell, axis=1).unstack(sort=False)
    print(table, markdown_table(["scenario", *cells], cells.reset_index().to_numpy()), sep="\n")

"""Run the R blocks of a page in one session of R, with this Python behind reticulate."""

import os
import re
import subprocess
import sys

from excerpts import excerpt

_BLOCK = re.compile(r"^```r\n(?P<code>.*?)^```\n(?:\n```text\n(?P<printed>.*?)^```\n)?", re.DOTALL | re.MULTILINE)
_END_OF_BLOCK = "\f"


def printed_by(code: str) -> str:
    """What R prints for this code, which runs in the working folder."""
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    ran = subprocess.run(["Rscript", "-"], input=code, env=environment, capture_output=True, encoding="utf-8")
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def with_outputs(text: str, afterwards: str = "") -> tuple[str, str]:
    """The page's text with each output as it is now, and what the code `afterwards` then prints."""
    blocks = ["options(width = 120)", *(block["code"] for block in _BLOCK.finditer(text)), afterwards]
    _, *outputs, last = printed_by(f'\ncat("{_END_OF_BLOCK}")\n'.join(blocks) + "\n").split(_END_OF_BLOCK)

    def shown(block: re.Match[str]) -> str:
        printed = excerpt(outputs.pop(0), block["printed"] or "")
        return f"```r\n{block['code']}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    return _BLOCK.sub(shown, text), last

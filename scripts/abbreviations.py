"""A hook of mkdocs, by which the site explains each abbreviation of the glossary wherever it stands."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mkdocs.config.defaults import MkDocsConfig

_GLOSSARY = Path(__file__).resolve().parent.parent / "docs" / "glossary.md"


def glossary_table(heading: str) -> dict[str, str]:
    """Return the rows of the glossary's table under that heading, by their first cell."""
    section = _GLOSSARY.read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    _header, *rows = re.findall(r"^\| (.*?) \| (.*) \|$", section, re.MULTILINE)
    return dict(rows)


def on_config(config: "MkDocsConfig") -> None:
    """Hand the abbreviations to Markdown's `abbr` extension. As its setting, they reach the docstrings too."""
    config.mdx_configs["abbr"] = {"glossary": glossary_table("Abbreviations")}

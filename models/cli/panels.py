"""--help in panels. They are plain text, since boxes would cut long flags short in a narrow terminal."""

from typing import Any

from typer.core import TyperCommand

from ..options.option import Panel


class Panelled(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str, list[tuple[str, str]]] = {title: [] for title in Panel}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                title = getattr(parameter, "rich_help_panel", None)
                panels[title if title in panels else Panel.RUNNING].append(record)
        for title, records in panels.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

"""The commands, their --help and the entry point. The flags of an analysis are the declared options.

Nothing here imports JAX or NumPy, so that --help is quick.
"""

import gc
import inspect
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import eqsolve as eq

from ..messages import SPELL_OUT
from ..options.declared import OPTIONS
from ..options.option import Kind, Option, Panel, Use, Value
from ..shell import shell_command
from .process import prompt_interrupt, tune_for_a_short_run


def _examples(*commands: str) -> str:
    """Write the examples that end a --help. The first line keeps typer from filling them like a paragraph."""
    written = [shell_command([line.split() for line in command.splitlines()]) for command in commands]
    return "\b\nExamples:\n" + textwrap.indent("\n".join(written), "  ")


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    help="Analyse a randomised trial whose patients switch treatment.",
    epilog=_examples(
        "eqsolve demo",
        "eqsolve demo --save trial.csv",
        "eqsolve analyze trial.csv --switch-time switch_time --report report.html",
    ),
)
# The type to which typer converts each kind of option. Any other kind comes as text.
_TYPES: dict[Kind, type] = {
    Kind.SWITCH: bool,
    Kind.NUMBER: float,
    Kind.COUNT: int,
    Kind.PATH: Path,
    Kind.SUBSET: list[str],
}


class _CommandWithPanels(TyperCommand):
    """A command whose --help is in panels. They are plain text, since boxes would cut long flags short."""

    # Some versions of typer take these two classes from click, and others from a private copy of it.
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


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"eqsolve {eq.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Carry --version, which belongs to no command."""


def _parameter(option: Option) -> inspect.Parameter:
    """Return the parameter from which typer makes an option's flag.

    Its default is None, which tells a flag that was left out from one that overrides a plan with the default.
    """
    shown: dict[str, Any] = {"help": option.help, "show_default": False, "rich_help_panel": option.panel.value}
    if option.keyword == "file":
        declared = typer.Argument(**shown)
    elif option.kind is not Kind.SWITCH:
        declared = typer.Option(f"--{option.key}", metavar=option.metavar, **shown)
    elif option.use is Use.OUTPUT:
        declared = typer.Option(f"--{option.key}", **shown)
    else:
        declared = typer.Option(f"--{option.key}/--no-{option.key}", **shown)
    kind = str if option.word else _TYPES.get(option.kind, str)
    annotation = Annotated[kind | None, declared]  # type: ignore[valid-type]
    return inspect.Parameter(option.keyword, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _has_flag(command: str, option: Option) -> bool:
    if command == "demo":
        return option.use not in (Use.OWN, Use.READING)
    return option.use not in (Use.OWN, Use.SIMULATING) and not option.only_in_demo


def _command(name: str) -> Callable[..., None]:
    """Make the function of `demo` or `analyze`, with the signature from which typer reads its flags."""

    def command(**flags: Value) -> None:
        from .run import run

        status = run(name, {keyword: value for keyword, value in flags.items() if value is not None})
        raise typer.Exit(status)

    parameters = [_parameter(option) for option in OPTIONS.values() if _has_flag(name, option)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


app.command(
    "demo",
    cls=_CommandWithPanels,
    help="Analyse a simulated trial, and show the estimates beside the true value.",
    epilog=_examples(
        "eqsolve demo --report demo.html",
        "eqsolve demo --save trial.csv",
        "eqsolve demo --patients 2000 --knots 300,600 --methods sncstm",
    ),
)(_command("demo"))

app.command(
    "analyze",
    cls=_CommandWithPanels,
    help="Analyse a trial's file: one row for each patient, (start, stop] rows, or a CDISC ADTTE.",
    epilog=_examples(
        "eqsolve analyze mine.csv --arm arm --control placebo --time time --event event\n"
        "--switch-time switch_time --progression-time progression_time --covariates age,sex",
        "eqsolve analyze mine.xlsx --sheet OS --control 0 --switch-time xo --no-switch 0 --json",
        "eqsolve analyze adtte.xpt --adsl adsl.xpt --paramcd OS --control Placebo --switch-time XODT\n"
        "--report report.html",
        "eqsolve analyze --plan plan.toml --report report.html",
    ),
)(_command("analyze"))


@app.command()
def devices(
    patients: Annotated[int, typer.Option(metavar="N", min=100, help="The size of the large trial.")] = 20_000,
) -> None:
    """List what JAX finds, and time two simulated analyses on each device beside the CPU."""
    from .device_check import try_devices

    raise typer.Exit(try_devices(patients))


def main() -> None:
    """Run the command. This is the entry point."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)
    tune_for_a_short_run()
    try:
        with prompt_interrupt():
            app(windows_expand_args=False)  # or ~, * and %NAME% would be expanded, even in quotes
    finally:
        gc.freeze()  # or Python would search every object for garbage on its way out

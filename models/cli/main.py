"""The command's flags. Nothing here imports JAX, so that --help is quick."""

import contextlib
import gc
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import eqsolve as eq

from ..messages import message_of, printable, worded_for
from .panels import BEYOND, COLUMNS, FILE, MODEL, OUTPUT, PATIENTS, RATIOS, RUNNING, Panelled
from .startup import prompt_interrupt, short_run

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    help="Analyse a randomised trial whose patients switch treatment.",
    epilog="""\b
Examples:
  eqsolve demo
  eqsolve analyze trial.csv --control placebo --switch-time switch_time --report report.html""",
)


def _flag(panel: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar, show_default=False, rich_help_panel=panel)


def _switch(panel: str, name: str, help: str) -> Any:
    return typer.Option(name, help=help, rich_help_panel=panel)


def _count(panel: str, help: str, least: int, most: int | None = None) -> Any:
    return typer.Option(help=help, metavar="N", min=least, max=most, rich_help_panel=panel)


Text = str | None
Methods = Annotated[Text, _flag(MODEL, "The rows to run, such as sncstm,ying. By default all.", "A,B")]
Horizon = Annotated[float | None, _flag(MODEL, "The end of the analysis. By default the largest time.", "T")]
Solver = Annotated[Text, _flag(MODEL, "newton (the root, the default), one-step or lbfgs.", "NAME")]
AsPublished = Annotated[bool, _switch(MODEL, "--as-published", "Make the paper's own choices.")]
Knots = Annotated[Text, _flag(MODEL, "Also fit an effect that is linear between these times.", "T1,T2")]
Spline = Annotated[bool, _switch(MODEL, "--spline", "Use the knots for a natural cubic spline.")]
Curves = Annotated[
    bool, _switch(OUTPUT, "--curves", "Add B(t) with its tests, survival, restricted means and IPCW weights.")
]
Times = Annotated[Text, _flag(OUTPUT, "The times at which to give the curves.", "T1,T2")]
TimeWeights = Annotated[
    Text, _flag(BEYOND, "contrast: weight the SNCSTM by the arms' difference in treatment.", "NAME")
]
SwitcherGain = Annotated[
    float | None, _flag(BEYOND, "The share of the effect that switchers gain. By default 1.", "SHARE")
]
DirectEffect = Annotated[
    float | None, _flag(BEYOND, "A hazard that the control arm adds, whatever is taken.", "HAZARD")
]
Modifiers = Annotated[Text, _flag(BEYOND, "Also fit an effect that depends on these baseline covariates.", "A,B")]
DropoutWeights = Annotated[bool, _switch(BEYOND, "--dropout-weights", "Weight the SNCSTM for dropout.")]
Learner = Annotated[
    Text, _flag(BEYOND, "Cross-fit this function of yours as the SNCSTM's hazard model.", "FILE.py:NAME")
]
Sensitivity = Annotated[
    bool, _switch(BEYOND, "--sensitivity", "Sweep the untestable assumptions, for ranges and tipping points.")
]
HazardRatios = Annotated[bool, _switch(RATIOS, "--hazard-ratios", "Add the hazard ratios of eleven methods.")]
Strata = Annotated[Text, _flag(RATIOS, "The stratification factors, for the hazard ratios.", "A,B")]
Bootstrap = Annotated[
    int | None, _flag(RATIOS, "Their replicates. By default 200, where a method has no other sound interval.", "N")
]
Json = Annotated[bool, _switch(OUTPUT, "--json", "Print JSON, and nothing else.")]
Report = Annotated[Path | None, _flag(OUTPUT, "Write a self-contained HTML report.", "FILE")]
Csv = Annotated[Path | None, _flag(OUTPUT, "Write the table of results.", "FILE")]
CsvFolder = Annotated[Path | None, _flag(OUTPUT, "Write every table into this folder.", "FOLDER")]
Device = Annotated[Text, _flag(RUNNING, "cpu or gpu.", "NAME")]
Cache = Annotated[bool, _switch(RUNNING, "--cache/--no-cache", "Keep compiled code in the user's cache folder.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"eqsolve {eq.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Only here to carry --version."""


@app.command(
    cls=Panelled,
    epilog="""\b
Examples:
  eqsolve demo --report demo.html
  eqsolve demo --patients 2000 --knots 300,600 --methods sncstm""",
)
def demo(
    patients: Annotated[int, _count(PATIENTS, "The size of the trial.", 20, 2_000_000)] = 578,
    seed: Annotated[int, _count(RUNNING, "For the trial, the bands, the sup tests and the bootstrap.", 0)] = 0,
    methods: Methods = None,
    horizon: Horizon = None,
    solver: Solver = None,
    as_published: AsPublished = False,
    knots: Knots = None,
    spline: Spline = False,
    curves: Curves = False,
    times: Times = None,
    time_weights: TimeWeights = None,
    switcher_gain: SwitcherGain = None,
    direct_effect: DirectEffect = None,
    modifiers: Modifiers = None,
    dropout_weights: DropoutWeights = False,
    learner: Learner = None,
    sensitivity: Sensitivity = False,
    hazard_ratios: HazardRatios = False,
    strata: Strata = None,
    bootstrap: Bootstrap = None,
    json: Json = False,
    report: Report = None,
    csv: Csv = None,
    csv_folder: CsvFolder = None,
    device: Device = None,
    cache: Cache = True,
) -> None:
    """Analyse a simulated trial, and show the estimates beside the true value."""
    _run(demo, locals(), covariates="refractory,lines,male,age")


@app.command(
    cls=Panelled,
    epilog="""\b
Examples:
  eqsolve analyze trial.csv --arm arm --control placebo --time time --event event \\
      --switch-time switch_time --progression-time progression_time --covariates age,sex
  eqsolve analyze trial.xlsx --sheet OS --control 0 --switch-time xo --no-switch 0 --json
  eqsolve analyze adtte.xpt --adsl adsl.xpt --paramcd OS --control Placebo --switch-time XODT \\
      --report report.html""",
)
def analyze(
    file: Annotated[
        Path,
        typer.Argument(
            help="CSV, TSV, R table, Excel, SAS, Stata, SPSS, Parquet or Dataset-JSON.", rich_help_panel=FILE
        ),
    ],
    arm: Annotated[Text, _flag(COLUMNS, "The randomised arm. By default TRT01P, TRTP or arm.", "COLUMN")] = None,
    control: Annotated[
        Text, _flag(COLUMNS, "The control arm, unless it is called control or placebo.", "LABEL")
    ] = None,
    experimental: Annotated[
        Text, _flag(PATIENTS, "The experimental arm, where there are three or more.", "LABEL")
    ] = None,
    subset: Annotated[
        list[str] | None, _flag(PATIENTS, "Keep only these rows, such as ITTFL=Y. Can be repeated.", "COLUMN=A,B")
    ] = None,
    time: Annotated[Text, _flag(COLUMNS, "The end of follow-up. By default time or AVAL.", "COLUMN")] = None,
    event: Annotated[Text, _flag(COLUMNS, "1 for the event, 0 for censoring. By default event.", "COLUMN")] = None,
    event_value: Annotated[Text, _flag(COLUMNS, "The value that marks an event, for other codings.", "VALUE")] = None,
    censored: Annotated[Text, _flag(COLUMNS, "In place of --event: 0 for the event, as in CNSR.", "COLUMN")] = None,
    time_unit: Annotated[
        Text, _flag(COLUMNS, "The unit of the times, such as days. It converts nothing.", "WORD")
    ] = None,
    switch_time: Annotated[Text, _flag(COLUMNS, "The time of the switch; empty for never.", "COLUMN")] = None,
    no_switch: Annotated[Text, _flag(COLUMNS, "The switch time that means never, such as 0.", "VALUE")] = None,
    switched: Annotated[Text, _flag(COLUMNS, "Who switched. A switch time of 0 then means at once.", "COLUMN")] = None,
    switch_control_only: Annotated[
        bool, _switch(PATIENTS, "--switch-control-only", "Adjust for the control arm's switches alone.")
    ] = False,
    progression_time: Annotated[
        Text, _flag(COLUMNS, "The time of progression, for IPCW and dropout.", "COLUMN")
    ] = None,
    censor_time: Annotated[Text, _flag(COLUMNS, "Each patient's data cut-off, for recensoring.", "COLUMN")] = None,
    id: Annotated[Text, _flag(COLUMNS, "The patient's id. By default id, USUBJID or the like.", "COLUMN")] = None,
    covariates: Annotated[Text, _flag(MODEL, "Baseline covariates. Text columns become factors.", "A,B")] = None,
    formula: Annotated[Text, _flag(MODEL, "The covariates as a formula, such as 'age * sex'.", "TERMS")] = None,
    arm_covariates: Annotated[Text, _flag(MODEL, "Other covariates for the SNCSTM's arm model.", "A,B")] = None,
    hazard_covariates: Annotated[Text, _flag(MODEL, "Other covariates for its hazard model.", "A,B")] = None,
    complete_cases: Annotated[
        bool, _switch(PATIENTS, "--complete-cases", "Leave out patients with a missing covariate or confounder.")
    ] = False,
    sheet: Annotated[Text, _flag(FILE, "The workbook's sheet, or the transport file's data set.", "NAME")] = None,
    encoding: Annotated[Text, _flag(FILE, "The code page, such as cp1250.", "NAME")] = None,
    delimiter: Annotated[Text, _flag(FILE, "The separator: a character, tab or space.", "CHAR")] = None,
    decimal: Annotated[Text, _flag(FILE, "The decimal mark: . or ,", "CHAR")] = None,
    missing: Annotated[Text, _flag(FILE, "The cells that mean missing, in place of NA and the like.", "A,B")] = None,
    adsl: Annotated[Path | None, _flag(FILE, "The ADSL that goes with an ADTTE.", "FILE")] = None,
    paramcd: Annotated[Text, _flag(FILE, "The ADTTE's endpoint, such as OS.", "CODE")] = None,
    origin: Annotated[
        Text, _flag(COLUMNS, "The date of randomisation (day 1), where times are dates.", "COLUMN")
    ] = None,
    date_order: Annotated[Text, _flag(FILE, "dmy or mdy, for dates such as 01/02/2024.", "ORDER")] = None,
    long: Annotated[
        Path | None, _flag(FILE, "A row for each change during follow-up, or ADaM findings.", "FILE")
    ] = None,
    long_start: Annotated[
        Text, _flag(COLUMNS, "When a row of --long starts. By default start, tstart, ADT or ADY.", "COLUMN")
    ] = None,
    long_treatment: Annotated[
        Text, _flag(COLUMNS, "The treatment taken in --long, in place of --switch-time.", "COLUMN")
    ] = None,
    same_day: Annotated[
        Text, _flag(COLUMNS, "Of two values on one day in --long: first, last, mean, lowest or highest.", "RULE")
    ] = None,
    confounders: Annotated[
        Text, _flag(MODEL, "Time-varying confounders in --long, for IPCW and dropout.", "A,B")
    ] = None,
    methods: Methods = None,
    horizon: Horizon = None,
    solver: Solver = None,
    start: Annotated[Text, _flag(MODEL, "The one-step start: recursion or adjusted-recursion.", "NAME")] = None,
    hazard: Annotated[Text, _flag(MODEL, "aalen (the default), monotone-aalen, cox or none.", "NAME")] = None,
    variance: Annotated[Text, _flag(MODEL, "full (the default) or plug-in.", "NAME")] = None,
    truncate: Annotated[
        float | None,
        _flag(
            MODEL,
            "Cut back this share of the weights: from each tail in the additive IPCW rows, from the upper tail in "
            "the hazard ratios.",
            "SHARE",
        ),
    ] = None,
    recensor: Annotated[bool, _switch(MODEL, "--recensor/--no-recensor", "Recensoring, in RPSFTM and its kin.")] = True,
    as_published: AsPublished = False,
    knots: Knots = None,
    spline: Spline = False,
    effect: Annotated[
        Text, _flag(MODEL, "Also fit the models.Effect of this name in your Python file.", "FILE.py:NAME")
    ] = None,
    curves: Curves = False,
    times: Times = None,
    seed: Annotated[int, _count(RUNNING, "For the bands, sup tests, folds and bootstrap.", 0)] = 0,
    time_weights: TimeWeights = None,
    switcher_gain: SwitcherGain = None,
    direct_effect: DirectEffect = None,
    modifiers: Modifiers = None,
    dropout_weights: DropoutWeights = False,
    learner: Learner = None,
    sensitivity: Sensitivity = False,
    hazard_ratios: HazardRatios = False,
    strata: Strata = None,
    bootstrap: Bootstrap = None,
    json: Json = False,
    report: Report = None,
    csv: Csv = None,
    csv_folder: CsvFolder = None,
    device: Device = None,
    cache: Cache = True,
) -> None:
    """Analyse a trial's file: one row for each patient, (start, stop] rows, or a CDISC ADTTE."""
    _run(analyze, locals())


def _run(command: Callable[..., None], flags: dict[str, Any], **fixed: str) -> None:
    parameters = inspect.signature(command).parameters
    typed = {name: flags[name] for name, parameter in parameters.items() if flags[name] != parameter.default}
    cache = flags.pop("cache")
    try:
        with short_run(), worded_for(None), contextlib.nullcontext() if cache else eq.compile_cache(False):
            from .run import run

            given = {name: value for name, value in flags.items() if value is not None}
            status = run(given | fixed, command.__name__, typed)
    except eq.EqsolveError as error:
        from ..report.reader import CommandUser

        print(f"Error: {printable(CommandUser(frozenset(flags)).words(message_of(error)))}", file=sys.stderr)
        status = 2
    raise typer.Exit(status)


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console's code page may lack β
    try:
        with prompt_interrupt():
            app()
    finally:
        gc.freeze()  # or Python would search every object for garbage on its way out

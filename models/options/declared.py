"""Every option of an analysis, declared once, for the keywords, the flags, the plan and the report's recipe.

Nothing here imports JAX or NumPy, so that --help is quick.
"""

import inspect
import math
import numbers
from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import eqsolve as eq

from ..messages import own_options
from ..sentences import Keyword, Sentence
from .option import Addition, Kind, Option, Panel, Use, Value

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

USUAL_LEVEL = 0.95
DEFAULT_REPLICATES = 200
# The word that `switcher_gain` takes in place of a number.
RELATIVE = "relative"
USUAL_SEVEN = ("exponential", "weibull", "gompertz", "log-normal", "log-logistic", "gamma", "generalised-gamma")
DISTRIBUTIONS = (*USUAL_SEVEN, "spline-1", "spline-2")
RPSFTM_EXPOSURES = ("switches", "treatment-group", "on-treatment")
# The rules for switches before progression.
LEFT_OUT = "left-out"
AS_PROGRESSION = "as-progression"
# The search for ψ may reach this far on either side of 0.
_WIDEST_SEARCH = 20


def _is_number(value: Value) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_positive_or_none(value: Value) -> bool:
    return value is None or (_is_number(value) and value > 0)


def _is_count(value: Value) -> bool:
    return isinstance(value, numbers.Integral) and int(value) >= 0


def _is_range(value: Value) -> bool:
    return value is not None and len(value) == 2 and -_WIDEST_SEARCH <= value[0] < value[1] <= _WIDEST_SEARCH


def _option(keyword: str, kind: Kind, metavar: str | None, help: str, **more: Value) -> Option:
    return Option(keyword=keyword, kind=kind, metavar=metavar, help=help, **more)


def _switch(keyword: str, help: str, default: bool = False, **more: Value) -> Option:
    return Option(keyword=keyword, kind=Kind.SWITCH, help=help, default=default, **more)


def _column(keyword: str, help: str, **more: Value) -> Option:
    return _option(keyword, Kind.TEXT, "COLUMN", help, use=Use.READING, panel=Panel.COLUMNS, **more)


# Each of these declares an option with the use, and the panel of --help, that its group shares.
_of_file = partial(_option, use=Use.READING, panel=Panel.FILE)
_of_columns = partial(_option, use=Use.READING, panel=Panel.COLUMNS)
_of_patients = partial(_option, use=Use.READING, panel=Panel.PATIENTS)
_of_table = partial(_option, use=Use.TABLE)
_of_methods = partial(_option, use=Use.METHODS)
_beyond = partial(_option, use=Use.METHODS, panel=Panel.BEYOND)
_of_ratios = partial(_option, use=Use.METHODS, panel=Panel.RATIOS, only_for=Addition.HAZARD_RATIOS)
_of_tails = partial(_option, use=Use.TABLE, panel=Panel.TAILS, only_for=Addition.EXTRAPOLATION)
_own = partial(_option, use=Use.OWN)
_output = partial(_option, use=Use.OUTPUT, panel=Panel.OUTPUT)

_READING = [
    _of_file("file", Kind.PATH, "FILE", "CSV, TSV, Excel, SAS, Stata, SPSS, R, Parquet or Dataset-JSON."),
    _of_file("sheet", Kind.LABEL, "NAME", "The workbook's sheet, or the data set of a transport or R file."),
    _of_file("encoding", Kind.TEXT, "NAME", "The code page, such as cp1250."),
    _of_file("delimiter", Kind.TEXT, "CHAR", "The separator: a character, tab or space."),
    _of_file("decimal", Kind.TEXT, "CHAR", "The decimal mark: . or ,"),
    _of_file("missing", Kind.CELLS, "A,B", "The cells that mean missing, in place of NA and the like."),
    _of_file("adsl", Kind.PATH, "FILE", "The ADSL that goes with an ADTTE."),
    _of_file("paramcd", Kind.TEXT, "CODE", "The ADTTE's endpoint, such as OS."),
    _of_file("date_order", Kind.TEXT, "ORDER", "dmy or mdy, for dates such as 01/02/2024."),
    _of_file("long", Kind.PATH, "FILE", "A row for each change during follow-up, or ADaM findings."),
    _column("arm", "The randomised arm. By default TRT01P, TRTP or arm."),
    _of_columns("control", Kind.LABEL, "LABEL", "The control arm, unless it is called control or placebo."),
    _column("time", "The end of follow-up. By default time or AVAL."),
    _column("event", "1 for the event, 0 for censoring. By default event.", rivals=("censored",)),
    _of_columns("event_value", Kind.LABEL, "VALUE", "The value that marks an event, for other codings."),
    _column("censored", "In place of --event: 0 for the event, as in CNSR.", rivals=("event", "event_value")),
    _of_columns("time_unit", Kind.TEXT, "WORD", "The unit of the times, such as days. It converts nothing."),
    _column("switch_time", "The time of the switch; empty for never.", rivals=("long_treatment",)),
    _of_columns(
        "no_switch", Kind.LABEL, "VALUE", "The time that means never, such as 0, for a switch or a later event."
    ),
    _column("switched", "Who switched. A switch time of 0 then means at once."),
    _column(
        "progression_time",
        "The time of progression, for IPCW and dropout.",
        rivals=("progression_paramcd", "progression_events"),
    ),
    _of_columns(
        "progression_paramcd",
        Kind.TEXT,
        "CODE",
        "In place of --progression-time: the ADTTE's endpoint that has it, such as PFS.",
        rivals=("progression_time",),
    ),
    _of_columns(
        "progression_events", Kind.CELLS, "A,B", "Its values of EVNTDESC that mean progression, if they are unusual."
    ),
    _of_columns("censor_time", Kind.LABEL, "COLUMN", "The data cut-off, for recensoring. Or one date or time for all."),
    _column("subsequent_time", "The start of a therapy that is neither arm's; empty for never."),
    _column("id", "The patient's id. By default id, USUBJID or the like."),
    _column("origin", "The date of randomisation (day 1), where times are dates."),
    _column("long_start", "When a row of --long starts. By default start, tstart, ADT, ADTM or ADY."),
    _column(
        "long_treatment",
        "The treatment taken in --long, in place of --switch-time.",
        rivals=("switch_time", "switched"),
    ),
    _of_columns(
        "same_day", Kind.TEXT, "RULE", "Of two values on one day in --long: first, last, mean, lowest or highest."
    ),
    _of_patients("experimental", Kind.LABEL, "LABEL", "The experimental arm, where there are three or more."),
    _of_patients("subset", Kind.SUBSET, "COLUMN=A,B", "Keep only these rows, such as ITTFL=Y. Can be repeated."),
    _switch(
        "switch_control_only", "Adjust for the control arm's switches alone.", use=Use.READING, panel=Panel.PATIENTS
    ),
    _switch(
        "complete_cases",
        "Leave out patients with a missing covariate or confounder.",
        use=Use.READING,
        panel=Panel.PATIENTS,
    ),
    _option(
        "patients",
        Kind.COUNT,
        "N",
        "The size of the trial. By default 578.",
        use=Use.SIMULATING,
        panel=Panel.PATIENTS,
        default=578,
        rule=lambda count: 20 <= count <= 2_000_000,
        wants="between 20 and 2,000,000",
    ),
]

_ANALYSIS = [
    _of_methods(
        "covariates", Kind.NAMES, "A,B", "Baseline covariates. Text columns become factors.", rivals=("formula",)
    ),
    _of_methods(
        "formula", Kind.TEXT, "TERMS", "The covariates as a formula, such as 'age * sex'.", rivals=("covariates",)
    ),
    _of_methods("arm_covariates", Kind.NAMES, "A,B", "Other covariates for the SNCSTM's arm model."),
    _of_methods("hazard_covariates", Kind.NAMES, "A,B", "Other covariates for its hazard model."),
    _of_methods("confounders", Kind.NAMES, "A,B", "Time-varying confounders in --long, for IPCW and dropout."),
    _of_table("methods", Kind.NAMES, "A,B", "The rows to run, such as sncstm,ying. By default all."),
    _of_table("primary", Kind.TEXT, "NAME", "The method or variant that gives the answer. By default sncstm leads."),
    _of_table("subgroups", Kind.NAMES, "A,B", "Also give the answer within each level of these baseline columns."),
    _of_table("horizon", Kind.NUMBER, "T", "The end of the analysis. By default the largest time."),
    _of_table(
        "level",
        Kind.NUMBER,
        "SHARE",
        "The confidence level of every interval, from 0.5 to below 1. By default 0.95.",
        default=USUAL_LEVEL,
        rule=lambda level: _is_number(level) and 0.5 <= level < 1,
        wants="a confidence level from 0.5 to below 1, such as 0.95",
    ),
    _of_methods(
        "solver",
        Kind.TEXT,
        "NAME",
        "newton (the root, the default), one-step or lbfgs.",
        noun="solver",
        takes_objects=True,
    ),
    _of_methods(
        "start",
        Kind.TEXT,
        "NAME",
        "The one-step start: recursion or adjusted-recursion.",
        default="recursion",
        choices=("recursion", "adjusted-recursion"),
        noun="start",
        takes_objects=True,
    ),
    _of_methods(
        "hazard",
        Kind.TEXT,
        "NAME",
        "aalen (the default), monotone-aalen, cox or none.",
        choices=("aalen", "monotone-aalen", "cox", None),
        noun="hazard model",
        takes_objects=True,
    ),
    _of_methods(
        "variance", Kind.TEXT, "NAME", "full (the default) or plug-in.", choices=("full", "plug-in"), noun="variance"
    ),
    _of_methods(
        "truncate",
        Kind.NUMBER,
        "SHARE",
        "Cut back this share of the weights: from each tail in the additive IPCW rows, from the upper tail in the "
        "hazard ratios.",
        rule=lambda share: share is None or 0 <= share < 0.5,
        wants="a share of the weights below 0.5, such as 0.01",
    ),
    _switch("recensor", "Recensoring, in RPSFTM and its kin.", default=True, use=Use.METHODS),
    _switch("as_published", "Make the paper's own choices.", use=Use.METHODS),
    _of_methods("knots", Kind.NUMBERS, "T1,T2", "Also fit an effect that is linear between these times."),
    _switch(
        "spline",
        "Also fit a smooth effect: a spline on the knots, or without any one that the data smooth.",
        use=Use.METHODS,
    ),
    _option(
        "effect",
        Kind.TEXT,
        "FILE.py:NAME",
        "Also fit the models.Effect of this name in your Python file.",
        use=Use.CODE,
        rivals=("knots", "spline"),
        takes_objects=True,
    ),
    _beyond(
        "time_weights",
        Kind.TEXT,
        "NAME",
        "contrast: weight the SNCSTM by the arms' difference in treatment.",
        choices=("contrast", None),
        noun="choice of time weights",
        changes_the_question=True,
    ),
    _beyond(
        "switcher_gain",
        Kind.NUMBER,
        "SHARE",
        "The share of the effect that switchers gain, by default 1; or relative, in proportion to their risk.",
        word=RELATIVE,
        rule=lambda gain: _is_number(gain) and gain >= 0,
        wants='a finite number or "relative", and must be 0 or more',
        changes_the_question=True,
    ),
    _beyond(
        "direct_effect",
        Kind.NUMBER,
        "HAZARD",
        "A hazard that the control arm adds, whatever is taken.",
        rule=_is_number,
        wants="a finite number",
        changes_the_question=True,
    ),
    _beyond(
        "exposure",
        Kind.TEXT,
        "KIND:VALUE",
        "How a switch acts in the SNCSTM: carry-over:HALF_LIFE, build-up:T, wear-off:T or gain-by:COLUMN. Or your own "
        "function, as FILE.py:NAME. by-progression adds a fit with one effect before progression and one after.",
        changes_the_question=True,
        may_name_code=True,
        takes_objects=True,
    ),
    _beyond("instruments", Kind.NAMES, "A,B", "Baseline covariates that tell several exposures apart."),
    _beyond("modifiers", Kind.NAMES, "A,B", "Also fit an effect that depends on these baseline covariates."),
    _switch(
        "dropout_weights",
        "Weight the SNCSTM for dropout.",
        use=Use.METHODS,
        panel=Panel.BEYOND,
        choices=(True, False),
        noun="choice of dropout weights",
        changes_the_question=True,
    ),
    _option(
        "learner",
        Kind.TEXT,
        "FILE.py:NAME",
        "Cross-fit this function of yours as the SNCSTM's hazard model.",
        use=Use.CODE,
        panel=Panel.BEYOND,
        rivals=("hazard",),
    ),
    _switch(
        "sensitivity",
        "Sweep the untestable assumptions, for ranges and tipping points.",
        use=Use.METHODS,
        panel=Panel.BEYOND,
        changes_the_question=True,
    ),
    _switch("hazard_ratios", "Add the hazard ratios of twelve methods.", use=Use.TABLE, panel=Panel.RATIOS),
    _of_ratios("strata", Kind.NAMES, "A,B", "The stratification factors, for the hazard ratios."),
    _of_ratios(
        "bootstrap",
        Kind.COUNT,
        "N",
        f"Their replicates. By default {DEFAULT_REPLICATES}, where a method has no other sound interval.",
        rule=lambda count: count is None or (_is_count(count) and count != 1),
        wants="the number of replicates, such as 1000, or 0",
    ),
    _of_ratios(
        "ties",
        Kind.TEXT,
        "NAME",
        "efron (the default) or breslow, in their outcome model.",
        default="efron",
        choices=("efron", "breslow"),
        noun="method for ties",
    ),
    _of_ratios(
        "distribution",
        Kind.TEXT,
        "NAME",
        "For ipe and two-stage: weibull (the default), exponential, log-normal or log-logistic.",
        choices=("weibull", "exponential", "log-normal", "log-logistic"),
        noun="distribution",
    ),
    _of_ratios(
        "test",
        Kind.TEXT,
        "NAME",
        "For rpsftm's hazard ratio: log-rank (the default), or cox, which uses the covariates.",
        choices=("log-rank", "cox"),
        noun="test",
    ),
    _of_tails(
        "extrapolate",
        Kind.NUMBER,
        "TIME",
        "Fit distributions to the SNCSTM's and the hazard ratios' adjusted follow-up, for mean survival to this time.",
        rule=_is_positive_or_none,
        wants="a time above 0, such as 3650",
    ),
    _of_tails(
        "distributions",
        Kind.NAMES,
        "A,B",
        f"Those that it fits. By default all: {', '.join(DISTRIBUTIONS)}.",
    ),
    _switch(
        "shared_shape",
        "Fit each distribution to both arms together, with treatment moving one parameter.",
        use=Use.TABLE,
        panel=Panel.TAILS,
        only_for=Addition.EXTRAPOLATION,
    ),
    _of_tails(
        "cycle",
        Kind.NUMBER,
        "T",
        "The length of a cycle in the workbook. By default a week or a month, where the unit is known.",
        rule=_is_positive_or_none,
        wants="a length of time above 0",
    ),
    _switch(
        "curves",
        "Add B(t) with its tests, IPCW weights, and each method's survival and restricted means.",
        use=Use.TABLE,
        panel=Panel.OUTPUT,
    ),
    _switch(
        "detail",
        "Give every method's diagnostics and tails, and not only those of --primary.",
        use=Use.TABLE,
        panel=Panel.OUTPUT,
    ),
    _of_table(
        "show_unit",
        Kind.TEXT,
        "UNIT",
        "Show times in days, weeks, months or years. The JSON, the CSV files and the workbook keep the data's unit.",
        panel=Panel.OUTPUT,
        choices=("days", "weeks", "months", "years"),
        noun="unit to show",
    ),
    _of_table(
        "times", Kind.NUMBERS, "T1,T2", "The times at which to give the curves.", panel=Panel.OUTPUT, takes_objects=True
    ),
    _of_table(
        "seed",
        Kind.COUNT,
        "N",
        "For the bands, sup tests, folds and bootstrap, and the demo's trial. By default 0.",
        panel=Panel.RUNNING,
        default=0,
        rule=lambda seed: _is_count(seed) or not isinstance(seed, numbers.Number | str),
        wants="a whole number of 0 or more",
        takes_objects=True,
    ),
    _of_table("device", Kind.TEXT, "NAME", "cpu or gpu.", panel=Panel.RUNNING, takes_objects=True),
    _of_table(
        "memory_budget",
        Kind.NUMBER,
        "MB",
        "The memory for a block of work, which threads share. By default 32 for each core, and 1024 on a GPU.",
        panel=Panel.RUNNING,
        rule=_is_positive_or_none,
        wants="a number of megabytes above 0",
    ),
    _switch(
        "cache", "Keep compiled code in the user's cache folder.", default=True, use=Use.TABLE, panel=Panel.RUNNING
    ),
]

_METHODS_OWN = [
    _own("weights", Kind.TEXT, "COLUMN", "Sampling weights.", takes_objects=True),
    _own(
        "cluster",
        Kind.TEXT,
        "COLUMN",
        "Patients who may be dependent, such as those of one centre.",
        takes_objects=True,
    ),
    _switch("adjust", "Keep the numerator's covariates in the outcome model.", default=True, use=Use.OWN),
    _own("search", Kind.NUMBERS, "LOW,HIGH", "The range of ψ.", rule=_is_range, wants="an increasing pair within ±20"),
    _own("discontinuation", Kind.TEXT, "COLUMN", "When the experimental treatment was stopped."),
    _own("first_stage", Kind.NAMES, "A,B", "The first stage's covariates."),
    _switch("time_to_progression", "Add the time to progression to them.", default=True, use=Use.OWN),
    _own(
        "offset",
        Kind.NUMBER,
        "T",
        "How long before progression the second stage starts.",
        rule=lambda offset: offset is None or (_is_number(offset) and offset >= 0),
        wants="a length of time of 0 or more",
    ),
    _switch("from_switch", "Shrink the time after the switch, and not after progression.", use=Use.OWN),
    _own(
        "early_switches",
        Kind.TEXT,
        "RULE",
        "What the first stage does with switches before progression.",
        choices=(LEFT_OUT, AS_PROGRESSION),
        noun="rule for early switches",
    ),
    _own(
        "predictors",
        Kind.TEXT,
        "NAME",
        "What predicts the switch, beside any confounders.",
        choices=("baseline", "progression", "time-since-progression"),
        noun="set of predictors",
    ),
    _switch("stabilised", "Give the weights a numerator.", default=True, use=Use.OWN),
]

_OUTPUTS = [
    _output("plan", Kind.PATH, "FILE", "Run the analysis of this TOML file. Flags override it.", panel=Panel.FILE),
    _switch("json", "Print JSON, and nothing else.", use=Use.OUTPUT, panel=Panel.OUTPUT),
    _output("report", Kind.PATH, "FILE", "Write the report: for Word if the name ends in .docx, or else as HTML."),
    _output("figures", Kind.PATH, "FOLDER", "Write each of the report's figures into this folder, as SVG and PNG."),
    _output("csv", Kind.PATH, "FILE", "Write the table of results."),
    _output("csv_folder", Kind.PATH, "FOLDER", "Write every table into this folder."),
    _output(
        "workbook",
        Kind.PATH,
        "FILE",
        "Write the extrapolation as .xlsx, for an economic model.",
        panel=Panel.TAILS,
        only_for=Addition.EXTRAPOLATION,
    ),
    _output("write_plan", Kind.PATH, "FILE", "Write this analysis as a plan."),
    _output(
        "save",
        Kind.PATH,
        "FILE.csv",
        "Write the simulated trial. Alone, or with --patients and --seed, this runs no analysis.",
        only_in_demo=True,
    ),
]

# Every option, by keyword. Each panel of --help, a written plan and a written command follow this order.
OPTIONS = {option.keyword: option for option in [*_READING, *_ANALYSIS, *_METHODS_OWN, *_OUTPUTS]}


def check(**values: Value) -> None:
    """Refuse a value that its option cannot take."""
    for keyword, value in values.items():
        OPTIONS[keyword].check(value)


def declared_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Have a public function check each of its options by kind, and offer only those in its messages."""
    names = list(inspect.signature(function).parameters)
    declared = {name for name in names if name in OPTIONS and OPTIONS[name].use is not Use.READING}

    @wraps(function)
    def checked(*arguments: Arguments.args, **given: Arguments.kwargs) -> Returned:
        for keyword, value in [*zip(names, arguments, strict=False), *given.items()]:
            if keyword in declared:
                OPTIONS[keyword].check_kind(value)
        return function(*arguments, **given)

    return own_options(checked)


def check_number(keyword: str, value: Value) -> None:
    """Check an option in a place where only a number has a meaning, and not its word."""
    OPTIONS[keyword].check(value)
    if isinstance(value, str):
        raise eq.DataError(
            Sentence("Only a fit of the SNCSTM takes {!r} for {}. Give a number here.", value, Keyword(keyword))
        )

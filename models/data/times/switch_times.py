"""Read the times of switching, progression and subsequent therapy, where an empty cell or a code means never."""

import re

import numpy as np

from ...arrays import Flags, Floats
from ...files.cells import fold
from ...files.missing_cells import coded_missing, holds_code
from ...files.table import Table
from ...messages import DataWarning, warn
from ...sentences import Sentence
from ..outcomes import check_times
from ..trial_options import TrialOptions
from .time_reader import TimeReader

# Times at the end of follow-up are suspect from these counts on, if they are over half, or a quarter, of an arm's.
_SUSPECT_IF_HALF = 3
_SUSPECT_IF_QUARTER = 10
# ADaM's start of the second treatment period.
_SECOND_PERIOD_START = re.compile(r"(tr|ap)02sdtm?")


def read_switch_times(table: Table, reader: TimeReader, name: str, options: TrialOptions, adjusted: Flags) -> Floats:
    """Return the times of switching, with infinity for never.

    Only the patients marked in `adjusted` can switch, and only their cells need to make sense.
    """
    never = ~adjusted | coded_never(table, name, options.no_switch)
    if options.switched:
        how_to_code = "Code it as 1 for a patient who switched, and 0 for the others."
        switched = adjusted & table.flags(options.switched, how_to_code)
        times = reader.read(name, table.emptied(name, never | ~switched))
        fault = f"is missing, although {options.switched!r} marks a switch,"
        table.refuse(name, switched & ~np.isfinite(times), fault, "Fill it in.")
    else:
        times = _read_with_gaps(table.emptied(name, never), reader, name, options.no_switch)
        remedy = (
            _if_0_is_never(table, name, times, can_be_code=options.no_switch is None),
            Sentence(
                "If a column says who switched, name it with {option.switched}: 0 then means at once for those who did."
            ),
        )
        table.refuse(name, times == 0, "is 0, which could mean never or at once,", remedy)
    return _gaps_as_never(table, name, times)


def read_times_or_never(table: Table, reader: TimeReader, name: str, no_switch: object) -> Floats:
    """Return a column of times, with infinity for an empty cell and for the code `no_switch`."""
    never = coded_never(table, name, no_switch)
    times = _read_with_gaps(table.emptied(name, never), reader, name, no_switch)
    return _gaps_as_never(table, name, times)


def read_above_0(table: Table, reader: TimeReader, name: str, no_switch: object, switches: Floats) -> Floats:
    """Return the times of progression or of a subsequent therapy, with infinity for never. A 0 is refused."""
    times = read_times_or_never(table, reader, name, no_switch)
    # A 0 among the switches means at once, and so cannot become the code for never.
    can_be_code = no_switch is None and not np.any(switches == 0)
    remedy = (_if_0_is_never(table, name, times, can_be_code), "Otherwise give a time above 0.")
    table.refuse(name, times == 0, "is 0, which could mean never,", remedy)
    return times


def has_switch(table: Table, name: str, options: TrialOptions) -> Flags:
    """Mark the patients whose cells speak of a switch, without reading those cells as times."""
    if options.switched:
        return table.truths(options.switched) == 1
    return ~(
        table.column(name).missing_or_na | holds_code(table, name, 0) | coded_never(table, name, options.no_switch)
    )


def warn_if_code_is_unused(table: Table, options: TrialOptions) -> None:
    """Warn if no cell has the code for never, since the file may then use another."""
    names = [name for name in (options.switch_time, options.progression_time, options.subsequent_time) if name]
    # Without any of these columns, the code may be meant for one that an analysis will name.
    if options.no_switch is None or not names:
        return
    if not any(coded_never(table, name, options.no_switch).any() for name in names):
        warn(
            Sentence(
                "No cell of {} is {!r}, which {option.no_switch} names.",
                " or ".join(map(repr, names)),
                options.no_switch,
            ),
            DataWarning,
            subject="no_switch",
            remedy="Check how the file writes never.",
        )


def warn_if_never_is_the_end(table: Table, name: str, times: Floats, end: Floats, arm: Flags, remedy: str) -> None:
    """Warn if many of an arm's times equal the end of follow-up, which is how many files write never."""
    given = arm & np.isfinite(times)
    at_end = given & (times == end)
    count = at_end.sum()
    are_most = count > given.sum() / 2 and (count >= _SUSPECT_IF_HALF or count > arm.sum() / 2)
    are_many = count > given.sum() / 4 and count >= _SUSPECT_IF_QUARTER
    if are_most or are_many:
        warn(
            f"Column {table.find(name)!r} equals the end of follow-up in {count} of an arm's {arm.sum()} "
            f"patients, in {table.where(at_end)}. Many files write never in that way, but it was read as a real time.",
            DataWarning,
            subject=table.find(name),
            remedy=remedy,
            severity="serious",
        )


def suggest_second_period(table: Table) -> str:
    """Return a sentence that offers the start of ADaM's second period as the switch, or nothing if nobody has one."""
    starts = [name for name in table.readable() if _SECOND_PERIOD_START.fullmatch(fold(name))]
    names = [name for name in starts if not table.missing(name).all()]
    return f"If the second treatment period is a crossover, name {' or '.join(map(repr, names))}." if names else ""


def without_stayers(table: Table, switch: str, arms: tuple[str, str], in_control: Flags, adjusted: Flags) -> Table:
    """Where the switch is the start of ADaM's second period, empty it for those who stay on their treatment."""
    treatment = table.first_present("TRT02A", "TRT02P")
    if not (treatment and _SECOND_PERIOD_START.fullmatch(fold(switch))):
        return table
    control, experimental = arms
    on_control = table.equals(treatment, control)
    on_experimental = table.equals(treatment, experimental)
    entered = ~table.column(switch).missing_or_na
    stays = entered & np.where(in_control, on_control, on_experimental)
    if stays.any():
        cause = table.describe(treatment, stays, "is the randomised treatment")
        cause += f" For these {stays.sum()} patients, {table.find(switch)!r} was not taken as a switch."
        warn(cause, DataWarning, subject=table.find(switch), severity="note")
    on_neither = entered & adjusted & ~on_control & ~on_experimental
    if on_neither.any():
        cause = table.describe(treatment, on_neither, "is neither arm's treatment")
        cause += f" These {on_neither.sum()} patients were analysed as switching to the other arm's."
        remedy = Sentence("If they did not, name a column of who switched with {option.switched}.")
        warn(cause, DataWarning, subject=table.find(treatment), remedy=remedy)
    return table.emptied(switch, stays)


def coded_never(table: Table, name: str, code: object) -> Flags:
    """Mark the cells that hold the code for never. In a column of text, any spelling of its number does."""
    if code is None:
        return np.zeros(len(table), bool)
    rows = holds_code(table, name, code)
    column = table.column(name)
    number = _as_number(code)
    if column.kind != "date" and not column.is_numeric and number is not None:
        rows |= table.maybe_numbers(name) == number
    return rows


def _as_number(code: object) -> float | None:
    try:
        return float(str(code))
    except ValueError:
        return None


def _if_0_is_never(table: Table, name: str, times: Floats, can_be_code: bool) -> str:
    """Return the remedy for a time of 0. There is one code for never, and `can_be_code` says that 0 could be it."""
    # A date can give time 0 without its cell being 0, and then the code would not help.
    if can_be_code and coded_never(table, name, code=0)[times == 0].all():
        return Sentence("If 0 always means never, set {option.no_switch} to 0.")
    return "If it means never, leave those cells empty."


def _read_with_gaps(table: Table, reader: TimeReader, name: str, no_switch: object) -> Floats:
    """Return the times with NaN for the gaps, and warn of a gap such as Stata's `.a`, which may not mean never."""
    coded = coded_missing(table.column(name))
    if coded.any():
        remedy = "If it does mean never, leave those cells empty."
        if no_switch is None and len(table.column(name).shown(coded)) == 1:
            remedy = Sentence("If the code does mean never, name it with {option.no_switch}.")
        warn(
            f"{table.describe(name, coded, 'has a coded missing value')} It may mean that the time is unknown, but "
            f"these {coded.sum()} patients were analysed as if it meant never.",
            DataWarning,
            subject=table.find(name),
            remedy=("Fill in the times.", remedy),
            severity="serious",
        )
    return reader.read(name, table)


def _gaps_as_never(table: Table, name: str, times: Floats) -> Floats:
    check_times(table, name, times, required=False)
    return np.where(np.isnan(times), np.inf, times)

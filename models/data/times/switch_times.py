"""The times of switching, progression and subsequent therapy, where an empty cell or a code means never."""

import numpy as np

from ...arrays import Flags, Floats
from ...files.missing_cells import coded_missing, holds_code
from ...files.table import Table
from ...messages import DataWarning, warn
from ...sentences import Sentence
from ..outcomes import check_times
from ..trial_options import TrialOptions
from .clock import Clock

_FEW, _MANY = 3, 10


def read_switch_times(table: Table, clock: Clock, name: str, options: TrialOptions, counted: Flags) -> Floats:
    """Infinity for never. Only the cells of the `counted` patients need to make sense."""
    never = ~counted | _coded_never(table, name, options.no_switch)
    if options.switched:
        did = counted & table.flags(options.switched, "Code it as 1 for a patient who switched, and 0 for the others.")
        times = clock.read(name, table.emptied(name, never | ~did))
        fault = f"is missing, although {options.switched!r} marks a switch,"
        table.refuse(name, did & ~np.isfinite(times), fault, "Fill it in.")
    else:
        times = _times_or_never(table.emptied(name, never), clock, name, options.no_switch)
        remedy = (
            _if_0_is_never(table, name, times, is_free=options.no_switch is None),
            Sentence(
                "If a column says who switched, name it with {option.switched}: 0 then means at once for those who did."
            ),
        )
        table.refuse(name, times == 0, "is 0, which could mean never or at once,", remedy)
    return np.where(np.isnan(times), np.inf, check_times(table, name, times, required=False))


def read_times_above_0(table: Table, clock: Clock, name: str, no_switch: object, switches: Floats) -> Floats:
    """A 0 among the `switches` means at once, and so cannot become the code for never."""
    times = read_further_times(table, clock, name, no_switch)
    is_free = no_switch is None and not np.any(switches == 0)
    remedy = (_if_0_is_never(table, name, times, is_free), "Otherwise give a time above 0.")
    table.refuse(name, times == 0, "is 0, which could mean never,", remedy)
    return times


def read_further_times(table: Table, clock: Clock, name: str, no_switch: object) -> Floats:
    """Infinity for never."""
    times = _times_or_never(table.emptied(name, _coded_never(table, name, no_switch)), clock, name, no_switch)
    return np.where(np.isnan(times), np.inf, check_times(table, name, times, required=False))


def warn_if_unused(table: Table, options: TrialOptions) -> None:
    """Warn if no cell has the code for never, since the file may then use another."""
    names = [name for name in (options.switch_time, options.progression_time, options.subsequent_time) if name]
    if options.no_switch is None or not names:  # an analysis may name a further column of times
        return
    if not any(_coded_never(table, name, options.no_switch).any() for name in names):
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


def warn_if_never_is_the_end(table: Table, name: str, times: Floats, end: Floats, group: Flags, remedy: str) -> None:
    """Many files give those who never switched, or never progressed, their end of follow-up."""
    given = group & np.isfinite(times)
    at_end = given & (times == end)
    count = at_end.sum()
    most = count > given.sum() / 2 and (count >= _FEW or count > group.sum() / 2)
    if most or (count > given.sum() / 4 and count >= _MANY):
        warn(
            f"Column {table.find(name)!r} equals the end of follow-up in {count} of an arm's {group.sum()} "
            f"patients, in {table.where(at_end)}. Many files write never in that way, but it was read as a real time.",
            DataWarning,
            subject=table.find(name),
            remedy=remedy,
            severity="serious",
        )


def warn_of_ignored(switched: Flags) -> None:
    """Say what adjusting for the control arm's switches alone leaves in."""
    warn(
        f"Only the control arm's switches are adjusted for. The {switched.sum()} in the experimental arm count as "
        "part of its treatment.",
        DataWarning,
        subject="switch_control_only",
        severity="note",
    )


def has_switch(table: Table, name: str, options: TrialOptions) -> Flags:
    """Whose cells speak of a switch, without reading them as times."""
    if options.switched:
        return table.truths(options.switched) == 1
    return ~(table.column(name).void | holds_code(table, name, 0) | _coded_never(table, name, options.no_switch))


def _coded_never(table: Table, name: str, code: object) -> Flags:
    if code is None:
        return np.zeros(len(table), bool)
    rows = holds_code(table, name, code)
    column = table.column(name)
    if column.kind != "date" and not column.is_numeric and (number := _as_number(code)) is not None:
        rows |= table.maybe_numbers(name) == number
    return rows


def _as_number(code: object) -> float | None:
    try:
        return float(str(code))
    except ValueError:
        return None


def _if_0_is_never(table: Table, name: str, times: Floats, is_free: bool) -> str:
    """There is one code for never, and `is_free` says that 0 could be it. A date can give time 0 without being 0."""
    if is_free and _coded_never(table, name, 0)[times == 0].all():
        return Sentence("If 0 always means never, set {option.no_switch} to 0.")
    return "If it means never, leave those cells empty."


def _times_or_never(table: Table, clock: Clock, name: str, no_switch: object) -> Floats:
    if (coded := coded_missing(table.column(name))).any():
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
    return clock.read(name, table)

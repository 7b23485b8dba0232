"""How a trial's times, arms and estimands are spoken of, in the terminal and the report alike."""

from ...data.arms import ByArm
from ...data.times.units import singular
from ...data.trial import Trial
from ...sentences import Sentence
from ...switching.core.method import ESTIMANDS
from ...switching.core.result_table import ResultTable, Row
from .rounding import plain

NO_UNIT = Sentence("Times are in the data's own unit, which {option.time_unit} can name.")
_LONGEST_NAME = 24


class Times:
    """Times with their unit, where it is known."""

    def __init__(self, unit: str | None) -> None:
        self.unit = unit

    def at(self, time: float) -> str:
        """Such as "259 days", or "time 259"."""
        return self.span(time) if self.unit else f"time {plain(time, 4)}"

    def span(self, length: float) -> str:
        amount = plain(length, 4)
        return f"{amount} {singular(self.unit) if amount == '1' else self.unit}" if self.unit else amount

    def per(self, scale: int) -> str:
        if scale == 1:
            return f"per {singular(self.unit) if self.unit else 'unit of time'}"
        return f"per {scale:,} {self.unit or 'units of time'}"

    @property
    def heading(self) -> str:
        return self.unit[0].upper() + self.unit[1:] if self.unit else "Time"


def treatments(trial: Trial) -> ByArm[str]:
    """Their names, for a sentence."""

    def name(role: str, label: str) -> str:
        return label if _is_a_name(label) and label.casefold() != role else f"{role} treatment"

    return ByArm(control=name("control", trial.arms[0]), experimental=name("experimental", trial.arms[1]))


def arm_titles(trial: Trial) -> ByArm[str]:
    """The same for a column or a legend."""

    def title(role: str, label: str) -> str:
        if label.casefold() == role.casefold() or len(label) > _LONGEST_NAME:
            return role
        return label if _is_a_name(label) else f"{role} ({label})"

    return ByArm(control=title("Control", trial.arms[0]), experimental=title("Experimental", trial.arms[1]))


def _is_a_name(label: str) -> bool:
    """A code such as 1 or B does not speak for itself, and a long description would bury the sentence."""
    return 1 < len(label) <= _LONGEST_NAME and any(map(str.isalpha, label))


def control_only(trial: Trial) -> bool:
    """Whether the experimental arm's switches were left as part of its treatment."""
    return bool(trial.source.options.get("switch_control_only"))


def supposition(trial: Trial) -> str:
    return "had no control patient switched" if control_only(trial) else "had nobody switched"


def estimands(trial: Trial) -> dict[str, str]:
    return {name: title.format(supposition=supposition(trial)) for name, title in ESTIMANDS.items()}


def subsequent_therapy(comparison: ResultTable, ratios: ResultTable | None) -> dict[str, str]:
    """Which methods adjust for it, and which do not."""
    found = {}
    for adjusts, title in [(True, "Subsequent therapy is adjusted for by"), (False, "It is not adjusted for by")]:
        parts = []
        for prefix, table in [("", comparison), ("the hazard ratios of ", ratios)]:
            names = [one.name for one in table.methods if one.adjusts_for_subsequent == adjusts] if table else []
            parts += [prefix + ", ".join(names)] if names else []
        found[title] = f"{'; and '.join(parts) or 'no method here'}."
    return found


def grouped_rows(table: ResultTable) -> dict[str, list[Row]]:
    """The rows by estimand, without the estimands that have none."""
    groups = {name: [row for row in table.rows.values() if row.about.estimand == name] for name in ESTIMANDS}
    return {name: rows for name, rows in groups.items() if rows}


def follow_up_of(table: ResultTable) -> str:
    """Which follow-up its estimates used."""
    end = float(table.follow_up.time.max())
    return f"follow-up to {Times(table.trial.time_unit).at(end)}"

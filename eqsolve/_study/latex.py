"""A study's summary as a table for LaTeX."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import DataError, listed

_USUAL = ["truth", "bias", "median_bias", "sd", "robust_sd", "rms_se", "coverage", "rejections", "failures"]
_SHARES = ["coverage", "rejections", "warned"]
_COUNTS = ["failures", "replicates"]
_TITLES = {
    "parameter": "Parameter",
    "truth": "Truth",
    "mean": "Mean",
    "bias": "Bias",
    "median_bias": "Median bias",
    "sd": "SD",
    "robust_sd": "Robust SD",
    "mean_se": "Mean SE",
    "rms_se": "RMS SE",
    "width": "Width",
    "median_width": "Median width",
    "coverage": "Coverage, %",
    "rejections": "Rejections, %",
    "warned": "Warned, %",
    "failures": "Failures",
    "replicates": "Replicates",
}
_SIGNIFICANT = 3  # digits, of a figure whose error does not end it sooner
_MOST_DECIMALS = 10
_LARGEST_IN_FULL = 1e6
_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi ρrho σsigma τtau "
    "υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega"
)
# In mathematics these print rightly in every encoding of the fonts, and pdfLaTeX takes no Greek in text.
_MATHEMATICS = {word[0]: "\\" + word[1:] for word in _GREEK.split()}
_MATHEMATICS |= {"<": "<", ">": ">", "|": "|", "−": "-", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "∞": r"\infty"}
_MATHEMATICS |= {subscript: f"_{digit}" for digit, subscript in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    | {sign: "{" + sign + "}" for sign in "[*"}  # at the start of a row, the command before would take these
    | {sign: f"${command}$" for sign, command in _MATHEMATICS.items()}
)


def latex_table(summary: pd.DataFrame, columns: str | Sequence[str] | None, decimals: int | None) -> str:
    """Return a `tabular` of a summary's rows, grouped by scenario."""
    chosen = _chosen(summary, columns)
    if decimals is not None and decimals < 0:
        raise DataError(f"decimals={decimals!r} must be a whole number of 0 or more.")
    labels = [str(name).capitalize() for name in summary.index.names]
    header = [_escaped(title) for title in [*labels, *(_TITLES.get(name, name) for name in chosen)]]
    alignment = "l" * len(labels) + "r" * len(chosen)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", _row(header), r"\midrule"]
    cells = zip(*(_cells(summary, name, decimals) for name in chosen), strict=True)
    previous: list[object] = []
    for (*scenario, analysis), figures in zip(summary.index.to_frame().to_numpy(object), cells, strict=True):
        if previous and scenario != previous:
            lines.append(r"\addlinespace")
        heading = ["" if scenario == previous else _escaped(name) for name in scenario]
        lines.append(_row([*heading, _escaped(analysis), *figures]))
        previous = scenario
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _chosen(summary: pd.DataFrame, columns: str | Sequence[str] | None) -> list[str]:
    if columns is None:
        return [name for name in _USUAL if summary[name].notna().any()]
    chosen = [columns] if isinstance(columns, str) else list(columns)
    unknown = [name for name in chosen if name not in summary]
    if unknown or not chosen:
        known = listed([name for name in summary if not name.endswith("_mcse")], most=30)
        raise DataError(f"columns has {listed(unknown) or 'nothing'}, but the summary has {known}. Choose from those.")
    return chosen


def _cells(summary: pd.DataFrame, name: str, decimals: int | None) -> list[str]:
    """Return one column's cells, each with its Monte Carlo error in parentheses."""
    if name == "parameter":
        return [_escaped(label) for label in summary[name].fillna("")]
    values = summary[name].to_numpy(float)
    if name in _COUNTS:
        return [_number(value, 0) for value in values]
    errors = np.asarray(summary.get(f"{name}_mcse", np.full(len(values), np.nan)), float)
    if name in _SHARES:
        return [_cell(100 * value, 100 * error, 1) for value, error in zip(values, errors, strict=True)]
    if decimals is None:
        decimals = max(map(_decimals_needed, values, errors))
    return [_cell(value, error, decimals) for value, error in zip(values, errors, strict=True)]


def _decimals_needed(value: float, error: float) -> int:
    """Return the decimals that show the error's first digit, or a figure's first three if its error is far smaller."""
    last_place = np.fmax(error, abs(value) / 10 ** (_SIGNIFICANT - 1))
    if not 0 < last_place < math.inf:
        return 0
    decimals = int(np.clip(-math.floor(math.log10(last_place)), 0, _MOST_DECIMALS))
    if error > 0:
        return decimals
    return len(f"{value:.{decimals}f}".partition(".")[2].rstrip("0"))  # a truth of 0.5 needs no further zeros


def _cell(value: float, error: float, decimals: int) -> str:
    if not (np.isfinite(value) and np.isfinite(error)):
        return _number(value, decimals)
    return f"{_number(value, decimals)} ({_number(error, decimals)})"


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "--"
    sign = "$-$" if round(float(value), decimals) < 0 else ""
    if np.isinf(value):
        return sign + r"$\infty$"
    if abs(value) >= _LARGEST_IN_FULL:
        mantissa, exponent = f"{abs(value):.1e}".split("e")
        return rf"{sign}${mantissa} \times 10^{{{int(exponent)}}}$"
    return f"{sign}{abs(value):.{decimals}f}"


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(label: object) -> str:
    return str(label).translate(_ESCAPES)

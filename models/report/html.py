"""The report: one HTML file that needs no network."""

import base64
import datetime
import functools
import hashlib
import io
import platform
import threading
import warnings
from collections.abc import Callable
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

import eqsolve as eq

from ..files.formats import FilePath
from ..messages import collected
from ..switching import diagnostics
from ..switching.comparison import Comparison
from ..switching.methods import METHODS
from ..switching.sncstm.extensions import Extensions
from ..switching.sncstm.learned import CrossFitted
from ..switching.sncstm.ying import ying
from ..switching.weighting.ipcw import IpcwFit
from . import plots, wording
from .details import detail_of, details, dropout_spreads
from .files import check_target, write_whole

Drawing = tuple[Callable[..., Any], Any]
_STYLE: Any = {"text.usetex": False, "svg.hashsalt": "eqsolve", "svg.fonttype": "none"}
_HEIGHTS = {"pathways": 6.0}
_renderer = threading.Lock()  # matplotlib's layout of text is not safe under threads


def write_report(comparison: Comparison, path: FilePath, *, seed: int = 0) -> None:
    """Write the report of a comparison. `seed` is for the simultaneous bands and the sup tests."""
    if not isinstance(comparison, Comparison):
        raise eq.DataError(f"The report needs the result of models.compare, but got {type(comparison).__name__}.")
    check_target(path)
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"table": _table, "p": wording.p_value}
    further: list[str] = []
    with collected(further, show=False):
        content = _content(comparison, seed)
    notes = comparison.record.grouped_notes()
    notes |= {text: ["figures"] for text in further if text not in notes}
    write_whole(
        path,
        environment.from_string(source).render(content, notes=notes, methods=METHODS),
    )


def _content(comparison: Comparison, seed: int) -> dict[str, Any]:
    trial, follow_up, options = comparison.trial, comparison.record.follow_up, comparison.record.options
    found, recursion = details(comparison, None, seed, curves=True), comparison.record.fit_or_none("ying")
    if "ying" not in comparison.record.rows:
        try:
            recursion = ying(trial, horizon=options.horizon, device=options.device)
            found["ying"] = detail_of(recursion, comparison.horizon, seed)
        except eq.EqsolveError:
            recursion = None
    main = comparison.record.fit_or_none("sncstm") or comparison.record.fit_or_none("sncstm-unadjusted")
    weighted, varying = comparison.record.fits(IpcwFit), comparison.time_varying
    drawings: dict[str, Drawing] = {
        "forest_beta": (functools.partial(plots.forest, scale="beta"), comparison),
        "forest_ratio": (plots.forest, comparison),
        "pathways": (plots.pathways, trial),
        "survival": (functools.partial(plots.survival, seed=seed), main),
        "by_method": (plots.survival_by_method, comparison),
        "recursion": (functools.partial(plots.cumulative_effect, seed=seed), recursion),
        "extrapolation": (plots.extrapolation, comparison),
        "balance": (plots.arm_balance, main),
        "p_values": (plots.p_value_function, main),
        **{fit.method: (plots.weights, fit) for fit in weighted},
    }
    if varying:
        drawings["varying"] = (functools.partial(plots.cumulative_effect, seed=seed), varying)
    if comparison.modified:
        drawings["subgroups"] = (plots.subgroups, comparison.modified)
    for method, sweep in comparison.sensitivity.items():
        for name in sweep.assumed:
            drawings[f"{method}_{name}"] = (functools.partial(plots.sensitivity, assumption=name), sweep)
    figures = _figures(drawings, follow_up.device)
    return {
        "comparison": comparison,
        "trial": trial,
        "arms": trial.summary().assign(label=trial.arms).set_index("label", append=True),
        "follow_up": follow_up,
        "groups": wording.grouped_rows(comparison),
        "wording": wording,
        "estimands": wording.estimands(trial),
        "supposition": wording.supposition(trial),
        "figures": figures,
        "details": found,
        "weighted": weighted,
        "dropout": diagnostics.dropout(follow_up, options.covariates),
        "dropout_spreads": dropout_spreads(comparison),
        "extensions": Extensions(**options.extensions()).sentences(),
        "files": {Path(name).name: digest for name, digest in trial.source.files.items()},
        "table_digest": ""
        if trial.source.files
        else hashlib.sha256(trial.frame.to_csv(index=False).encode()).hexdigest(),
        "options": {name: _shown(value) for name, value in (trial.source.options | options.given()).items()},
        "versions": _versions(),
        "seed": seed,
        "date": datetime.date.today().isoformat(),
    }


def _figures(drawings: dict[str, Drawing], device: Any) -> dict[str, dict[str, str]]:
    """Those of one fit are drawn in turn, and the others meanwhile. The curves by method may use the SNCSTM's."""
    by_subject: dict[int, list[str]] = {}
    for name, (_, subject) in drawings.items():
        by_subject.setdefault(id(drawings["survival"][1] if name == "by_method" else subject), []).append(name)

    def draw(names: list[str]) -> dict[str, dict[str, str]]:
        return {name: _figure(*drawings[name], _HEIGHTS.get(name, 3.6)) for name in names}

    jobs = [functools.partial(draw, names) for names in by_subject.values()]
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        drawn = eq.concurrently(jobs, "Drawing", device=device)
    return {name: figure for part in drawn for name, figure in part.items()}


def _figure(plot: Callable[..., Any], subject: Any, height: float) -> dict[str, str]:
    """The figure as a data address, or the reason why there is none."""
    if subject is None:
        return {"reason": "Its method was not run, or has no result."}
    figure, image = Figure(figsize=(8, height), layout="constrained"), io.BytesIO()
    try:
        plot(subject, figure.subplots())
    except eq.EqsolveError as error:
        return {"reason": str(error)}
    with _renderer:
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return {"source": "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()}


def _table(frame: pd.DataFrame) -> Any:
    def cell(value: float) -> str:
        return "diverges" if np.isinf(value) and "coef" in frame else f"{value:.4g}"

    names = {"se": "s.e.", "cv": "c.v."}
    frame = frame.rename(index=wording.label, columns=lambda name: names.get(name, name.replace("_", " "))).rename_axis(
        [None] * frame.index.nlevels
    )
    return Markup(frame.to_html(float_format=cell, na_rep="", border=0, escape=True))


def _shown(value: Any) -> str:
    if isinstance(value, CrossFitted):
        return f"{_shown(value.learner)}, cross-fitted in {value.folds} folds with seed {value.seed}"
    function = getattr(value, "function", value)
    return getattr(function, "__name__", None) or (value if isinstance(value, str) else repr(value))


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pandas", "scipy")}
    return {"eqsolve": eq.__version__, "Python": platform.python_version(), **libraries}

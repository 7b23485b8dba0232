"""What the simulation studies share: their workers, their stored results, and a hazard ratio fitted once."""

import contextlib
import json
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from eqsolve.models.options.given import GivenOptions
from eqsolve.models.switching.catalogue import on_scale
from eqsolve.models.switching.core.method import Scale
from eqsolve.models.switching.core.setting import Setting, follow_up_for

import eqsolve as eq
from eqsolve import models


def workers():
    """One for each core. Each is held to its own, since small fits gain nothing from more."""
    context = multiprocessing.get_context("spawn")
    if not hasattr(os, "sched_getaffinity"):
        return ProcessPoolExecutor(mp_context=context)
    cores, queue = os.sched_getaffinity(0), context.Queue()
    for core in cores:
        queue.put(core)
    return ProcessPoolExecutor(len(cores), context, _take_a_core, (queue,))


def _take_a_core(cores):
    os.sched_setaffinity(0, {cores.get()})


@contextlib.contextmanager
def whole_study(results, simulate, analyses, trials, **options):
    """Give `eq.study` on every core. Its checkpoint lies beside `results` until the block has ended."""
    checkpoint = results.with_suffix(".jsonl")
    warnings.filterwarnings("error", "The study was interrupted")  # so that no part of a study is stored as the whole
    with workers() as pool:
        found = eq.study(simulate, analyses, trials, executor=pool, checkpoint=checkpoint, **options)
    yield found
    checkpoint.unlink()  # or a run after a change to eqsolve would give the old figures


def stored(path):
    return json.loads(path.read_text()) if path.exists() else {}


def store(path, by_setting):
    """Replace these settings' entries."""
    path.write_text(json.dumps(stored(path) | by_setting, sort_keys=True) + "\n")


def with_errors(study):
    """By setting and analysis, its failures, and each of its figures as a mean and its Monte Carlo error."""
    summary = study.summary().assign(mean_mcse=lambda table: table["bias_mcse"])
    columns = {"estimate": "mean", "sd": "sd", "se": "mean_se", "covered": "coverage", "rejected": "rejections"}
    columns |= {name: name for name in study.rows.columns[study.rows.columns.get_loc("warnings") + 1 :]}
    results = {}
    for (setting, analysis), row in summary.iterrows():
        figures = {key: [row[name], row[f"{name}_mcse"]] for key, name in columns.items() if not np.isnan(row[name])}
        entry = results.setdefault(setting, {"trials": row["replicates"], "methods": {}})
        entry["methods"][analysis] = figures | {"failures": row["failures"]}
    return results


def rounded(value, places=4):
    return None if np.isnan(value) else round(float(value), places)


def lacking(count):
    """How many trials have no result, for the end of a table's cell."""
    return f" [{count:.0f}]" if count else ""


def markdown_table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def hazard_ratio_alone(trial, method, covariates, replicates, **options):
    """As models.hazard_ratio, but without the second fit that leaves out recensoring, which would double the time.

    `replicates` takes the place of the default number, where the method resamples by default.
    """
    entry = on_scale(Scale.HAZARD_RATIO)[method]
    given = GivenOptions({"covariates": covariates, "seed": trial.source.simulation_seed or 0})
    setting = Setting(follow_up_for(trial, given), given)
    setting.prepare_outcome_model()
    setting.default_replicates = replicates
    keywords = entry.keywords(GivenOptions(options if replicates else options | {"bootstrap": 0}))
    return models.HazardRatio(method, entry.run.__wrapped__(setting, **keywords), [])

"""A study's robust measures against closed forms, and its plots and its table for LaTeX against its summary."""

import functools
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats
from support import close

import eqsolve as eq
from eqsolve._study import measures

NASTY = r"[a_b] 5% & #1 $x^2$ {~} \ <|> β₀ − *"


def of_values(values, **options):
    return eq.study(int, {"a": lambda k: values[k]}, len(values), **options)


def test_the_robust_measures_are_scipys():
    values = np.random.default_rng(0).exponential(size=78)
    row = of_values([(one, 0, 2 * one) for one in values], truth=0.5).summary().loc["a"]
    wanted = [np.median(values) - 0.5, stats.iqr(values, scale="normal"), 2 * np.median(values), 78]
    close(row[["median_bias", "robust_sd", "median_width", "replicates"]], wanted)


def test_two_remote_roots_and_an_unbounded_interval_hardly_move_them():
    values = [(one, one - 2, one + 2) for one in stats.norm.ppf((np.arange(76) + 0.5) / 76)]
    row = of_values([*values, (1e6, 0, np.inf), (1e9, 0, np.inf)], truth=0).summary().loc["a"]
    assert min(row[["bias", "sd", "width"]]) > 1e6
    assert abs(row["median_bias"]) < row["median_bias_mcse"] < 0.2
    assert abs(row["robust_sd"] - 1) < row["robust_sd_mcse"] < 0.2
    close(row["median_width"], 4)


@pytest.mark.parametrize("distribution", [stats.norm, stats.expon, stats.cauchy])
@pytest.mark.parametrize("measure", [measures.median, measures.robust_spread])
def test_a_robust_measures_error_is_its_spread_over_studies(distribution, measure):
    samples = distribution.rvs(size=(600, 400), random_state=1)
    values, errors = np.array([measure(pd.Series(sample)) for sample in samples]).T
    assert abs(errors.mean() / values.std() - 1) < 0.1


def test_the_errors_are_near_the_closed_forms_for_normal_values():
    values = pd.Series(stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000))
    close(100 * measures.median(values).mcse, np.sqrt(np.pi / 2), 1e-3)
    close(100 * measures.robust_spread(values).mcse, 0.5 / stats.norm.pdf(0.67449) / 1.34898, 1e-3)


@pytest.mark.parametrize("name", ["median_bias", "robust_sd", "median_width", "replicates", "scenario"])
def test_an_analysis_may_still_return_a_figure_by_a_newer_columns_name(name):
    found = eq.study(int, {"own": lambda k: {name: 7.0}, "other": lambda k: (k, 0, 2 * k)}, 3, truth={"other": 0})
    assert found.summary().loc["own", name] == 7
    assert name in repr(found)
    if name.startswith("median"):
        assert found.summary().loc["other", name] == {"median_bias": 1, "median_width": 2}[name]


@functools.cache
def grid():
    def simulate(seed, n):
        return np.random.default_rng(seed).normal(1, 1, n)

    analyses = {
        "mean": lambda y: (y.mean(), y.mean() - 0.5, y.mean() + 0.5),
        "remote": lambda y: 1e9 if y[0] > 3 else y.mean(),
        "two": lambda y: pd.Series({"low": y.min(), "high": y.max()}),
        "never": lambda y: None,
    }
    with eq.collect_warnings([]):
        scenarios = {"small": {"n": 9}, NASTY: {"n": 16}}
        return eq.study(simulate, analyses, 100, {"mean": 1, "remote": 1}, scenarios=scenarios)


def drawn(ax, label):
    handles, labels = ax.get_legend_handles_labels()
    return handles[labels.index(label)]


def test_the_estimates_are_drawn_by_scenario_and_a_remote_mean_sets_no_scale():
    ax = grid().plot_estimates(Figure().subplots(), analyses=["mean", "remote"])
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_yticklabels()] == ["small", "mean", "remote", NASTY, "mean", "remote"]
    estimates = grid().rows.query("scenario == 'small' and analysis == 'mean'")["estimate"]
    close(drawn(ax, "Middle half").get_segments()[0], np.c_[np.quantile(estimates, [0.25, 0.75]), [1, 1]])
    close(drawn(ax, "Median").get_xydata()[0], [np.median(estimates), 1])
    bars = drawn(ax, "Mean, with its 95% Monte Carlo interval").lines[2][0]
    close(bars.get_segments()[0][:, 0], stats.norm.interval(0.95, estimates.mean(), stats.sem(estimates)))
    assert 0 < ax.get_xlim()[0] < 1 < ax.get_xlim()[1] < 2
    assert drawn(ax, "Mean, off the scale").get_ydata().tolist() == [2, 5]


def test_the_coverage_is_drawn_with_its_monte_carlo_interval():
    ax = grid().plot_coverage(Figure().subplots(), analyses="mean", level=0.9)
    share = grid().summary().loc[("small", "mean"), "coverage"]
    bars = drawn(ax, "Coverage, with its 95% Monte Carlo interval").lines[2][0]
    close(bars.get_segments()[0][:, 0], stats.norm.interval(0.95, 100 * share, 10 * np.sqrt(share * (1 - share))))
    assert drawn(ax, "Nominal").get_xdata()[0] == 90


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", [eq.Study.plot_estimates, eq.Study.plot_coverage])
def test_a_plot_makes_its_own_axes_and_has_a_row_for_every_analysis(plot):
    for found, rows in [(grid(), 12), (of_values([(1, 0, 2)] * 2, truth=1), 1)]:
        ax = plot(found)
        ax.figure.draw_without_rendering()
        pyplot.close(ax.figure)
        assert len(ax.get_yticks()) == rows


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda found: found.plot_coverage(analyses=["two"]), "no coverage to draw"),
        (lambda found: found.plot_coverage(level=95), "not between 0 and 1"),
        (lambda found: found.plot_estimates(analyses=["never"]), "no estimates to draw"),
        (lambda found: found.plot_estimates(analyses=["maen"]), "has maen, but the study has 'mean'"),
        (lambda found: found.to_latex(["power"]), "has power, but the summary has"),
        (lambda found: found.to_latex(decimals=-1), "0 or more"),
    ],
)
def test_what_cannot_be_shown_is_refused(call, message):
    with pytest.raises(eq.DataError, match=message):
        call(grid())


def test_the_table_by_hand():
    """The estimates 1, 2 and 6 have the variance 7, and two of their intervals cover."""
    found = eq.study(
        lambda seed, scale: scale * [1, 2, 6][seed],
        {"a_b": lambda x: (x, x - 2, x + 2), "open": lambda x: (x, -np.inf, np.inf)},
        3,
        truth={"5%": 3.0, "far": 0.0},
        scenarios={"5%": {"scale": 1}, "far": {"scale": -1e7}},
    )
    assert found.to_latex(["bias", "width", "coverage", "mean_se", "failures"], decimals=1).splitlines() == [
        r"\begin{tabular}{llrrrrr}",
        r"\toprule",
        r"Scenario & Analysis & Bias & Width & Coverage, \% & Mean SE & Failures \\",
        r"\midrule",
        r"5\% & a\_b & 0.0 (1.5) & 4.0 (0.0) & 66.7 (27.2) & -- & 0 \\",
        r" & open & 0.0 (1.5) & $\infty$ & 100.0 (0.0) & -- & 0 \\",
        r"\addlinespace",
        r"far & a\_b & $-$$3.0 \times 10^{7}$ ($1.5 \times 10^{7}$) & 4.0 (0.0) & 0.0 (0.0) & -- & 0 \\",
        r" & open & $-$$3.0 \times 10^{7}$ ($1.5 \times 10^{7}$) & $\infty$ & 100.0 (0.0) & -- & 0 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_the_tables_decimals_follow_the_scale_and_a_truth_is_not_rounded_away():
    table = of_values([1e-4, 2e-4, 6e-4], truth=2e-4).to_latex(["truth", "bias"])
    assert r"a & 0.0002 & 0.0001 (0.0002) \\" in table
    assert r"a & 0.125 & 2.9 (0.6) \\" in of_values([2, 3, 4], truth=0.125).to_latex(["truth", "bias"])


def test_a_label_is_escaped_and_a_name_chooses_all_its_parameters():
    lines = grid().to_latex("failures", analyses=["two"]).splitlines()
    assert lines[7:9] == [
        r"{[}a\_b] 5\% \& \#1 \$x\textasciicircum{}2\$ \{\textasciitilde{}\} \textbackslash{} $<$$|$$>$ "
        r"$\beta$$_0$ $-$ {*} & two: low & 0 \\",
        r" & two: high & 0 \\",
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex, with booktabs")
def test_latex_takes_the_table(tmp_path):
    tables = grid().to_latex() + eq.study(int, {"[0]": float, "*": float, "λ ≤ Ω": float}, 3).to_latex()
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + tables + r"\end{document}"
    (tmp_path / "table.tex").write_text(document, "utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "table.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout

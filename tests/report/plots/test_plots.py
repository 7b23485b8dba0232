"""Each public plot: what it draws, the unit on its axis, and a legend that hides nothing."""

import dataclasses
import functools
import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from eqsolve.models import plots
from eqsolve.models.data.analysed_trial import shown_in
from eqsolve.models.dossier.as_randomised import observed_survival
from eqsolve.models.dossier.headline import headline_of
from eqsolve.models.dossier.review import adjusted_curves
from eqsolve.models.report.plots import assumption_plots, at_risk_plots, forest_plots, time_axes
from eqsolve.models.report.plots.images import svg_of
from eqsolve.models.report.words.trial_terms import Times
from eqsolve.models.switching.api.adjusted_survival import adjustment_of
from eqsolve.models.switching.core.result import Estimate, Quantity
from eqsolve.models.switching.summaries.curves.curve_summaries import CurveSummaries
from lifelines import KaplanMeierFitter
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from support import close, early_frame, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = early_frame()
CONTROL = FRAME[FRAME["arm"] == "control"]
TRIAL = trial_of(FRAME, censor_time="censor_time", time_unit="weeks")
COVARIATES = ["refractory", "age"]


@functools.cache
def table():
    return models.compare(TRIAL, COVARIATES, methods=["treatment-policy", "sncstm", "ipcw-baseline"], level=0.9)


@functools.cache
def ratios():
    trial = trial_of(small_frame(), censor_time="censor_time", time_unit="weeks")
    return models.hazard_ratios(trial, COVARIATES, methods=["treatment-policy", "rpsftm"], bootstrap=0, level=0.9)


@functools.cache
def modified():
    return models.sncstm(TRIAL, COVARIATES, modifiers=["male"], level=0.9)


@functools.cache
def sweep():
    return table()["sncstm"].sensitivity()


@functools.cache
def tails():
    return models.extrapolate(ratios()["rpsftm"], ["exponential"], bootstrap=0)


CALLS = {
    "adjusted_survival": lambda ax: plots.adjusted_survival(ratios()["rpsftm"], ax, bootstrap=0),
    "arm_balance": lambda ax: plots.arm_balance(table()["sncstm"], ax),
    "check": lambda ax: plots.check(ratios()["rpsftm"], ax, name="counterfactual"),
    "cumulative_effect": lambda ax: plots.cumulative_effect(table()["sncstm"], ax),
    "extrapolation": lambda ax: plots.extrapolation(table(), ax),
    "forest": lambda ax: plots.forest(table(), ax),
    "hazard_ratios": lambda ax: plots.hazard_ratios(ratios(), ax),
    "hazards": lambda ax: plots.hazards(models.lifetime_model(tails(), "exponential"), ax, time=3650),
    "p_value_function": lambda ax: plots.p_value_function(table()["sncstm"], ax),
    "parametric_fits": lambda ax: plots.parametric_fits(tails(), ax, time=3650),
    "pathways": lambda ax: plots.pathways(TRIAL, ax),
    "sensitivity": lambda ax: plots.sensitivity(sweep(), ax),
    "states": lambda ax: plots.states(models.lifetime_model(tails(), "exponential"), ax, time=3650),
    "subgroups": lambda ax: plots.subgroups(modified(), ax),
    "survival": lambda ax: plots.survival(table()["sncstm"], ax),
    "survival_by_method": lambda ax: plots.survival_by_method(table(), ax),
    "weights": lambda ax: plots.weights(table()["ipcw-baseline"], ax),
}


@functools.cache
def drawn(name):
    ax = Figure(layout="constrained").subplots()
    assert CALLS[name](ax) is ax
    FigureCanvasAgg(ax.figure).draw()
    return ax


def line(ax, label):
    (found,) = [one for one in ax.lines if one.get_label() == label]
    return np.asarray(found.get_xdata(), float), np.asarray(found.get_ydata(), float)


def hides_a_curve(ax):
    """Whether the legend lies over a line or a band, within the axes."""
    covered = ax.get_legend() and ax.bbox.intersection(ax.get_legend().get_window_extent().padded(-4), ax.bbox)
    paths = [one.get_transform().transform_path(one.get_path()) for one in ax.lines]
    paths += [one.get_transform().transform_path(path) for one in ax.collections for path in one.get_paths()]
    return bool(covered) and any(path.intersects_bbox(covered, filled=False) for path in paths if len(path))


def is_whole(legend):
    return legend.figure.bbox.padded(1).count_contains(legend.get_window_extent().corners()) == 4


def kaplan_meier(rows, times):
    return KaplanMeierFitter().fit(rows["time"], rows["event"]).predict(times)


def test_every_public_plot_is_here():
    assert list(CALLS) == plots.__all__


@pytest.mark.parametrize("name", CALLS)
def test_the_legend_hides_no_curve_and_is_whole(name):
    ax = drawn(name)
    assert not hides_a_curve(ax)
    assert not ax.get_legend() or is_whole(ax.get_legend())


@pytest.mark.parametrize("plot", [plots.survival, plots.adjusted_survival])
def test_a_legend_with_long_names_fits_a_small_figure(plot):
    names = {"control": "Best supportive care", "experimental": "Drug A with chemotherapy"}
    trial = trial_of(FRAME.assign(arm=FRAME["arm"].map(names)), control=names["control"])
    ax = plot(models.sncstm(trial, COVARIATES), Figure(figsize=(4, 3), layout="constrained").subplots())
    FigureCanvasAgg(ax.figure).draw()
    assert not hides_a_curve(ax)
    assert is_whole(ax.get_legend())
    assert ax.bbox.width > ax.figure.bbox.width / 2


def test_a_legend_over_a_curve_is_noticed():
    ax = Figure().subplots()
    ax.plot([0, 1], [0, 1], label="A curve")
    ax.legend(loc="center")
    FigureCanvasAgg(ax.figure).draw()
    assert hides_a_curve(ax)


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"hazard_ratios"}))  # a hazard ratio has no unit
def test_an_axis_names_the_unit_of_time(name):
    ax = drawn(name)
    beside_the_counts = [text.get_text() for text in ax.texts]
    assert (
        "weeks"
        in " ".join([*(panel.get_xlabel() for panel in ax.figure.axes), ax.get_ylabel(), *beside_the_counts]).lower()
    )


@pytest.mark.parametrize("name", CALLS)
def test_a_plot_says_what_it_needs(name):
    with pytest.raises(eq.DataError, match=r"needs|Expected|models\."):
        getattr(plots, name)(
            FRAME["age"].to_numpy(), **{"time": 900} if name in ("parametric_fits", "hazards", "states") else {}
        )


def test_a_time_ratio_has_no_check_and_one_fit_no_forest():
    for plot in (plots.check, plots.forest, plots.weights, plots.sensitivity, plots.hazard_ratios):
        for fit in (models.rpsftm(TRIAL), table()["sncstm"]):
            with pytest.raises(eq.DataError, match=f"but was given a {type(fit).__name__}"):
                plot(fit)


def test_the_sncstms_adjusted_curves_are_shaded_past_the_supported_time():
    (shade,) = plots.adjusted_survival(table()["sncstm"], Figure().subplots()).patches
    assert shade.get_x() == table()["sncstm"].supported_until < 900
    assert not drawn("adjusted_survival").patches


def test_adjusted_survival():
    times, heights = line(drawn("adjusted_survival"), "Control")
    close(heights, kaplan_meier(ratios()["rpsftm"].adjusted().query("arm == 'control'"), times + 1e-3))


def test_arm_balance():
    close(line(drawn("arm_balance"), "Fitted")[1], table()["sncstm"].arm_balance())
    close(line(drawn("arm_balance"), "Share randomised to control")[1], len(CONTROL) / len(FRAME))


def test_check():
    times, heights = line(drawn("check"), "control")
    close(heights, kaplan_meier(ratios()["rpsftm"].adjusted().query("arm == 'control'"), times + 1e-3))


def test_cumulative_effect():
    times, heights = line(drawn("cumulative_effect"), "B(t)")
    close(heights, table()["sncstm"].beta * times)
    assert "Simultaneous 90% band" in drawn("cumulative_effect").get_legend_handles_labels()[1]


def test_extrapolation():
    still_on_control = drawn("extrapolation").collections[0].get_paths()[0]
    left = CONTROL.assign(time=CONTROL[["time", "switch_time"]].min(axis=1))
    share = kaplan_meier(left.assign(event=(left["event"] == 1) | left["switch_time"].notna()), 225.0)
    assert 0.1 < share < 0.9
    assert still_on_control.contains_points([[225, share - 1e-3], [225, share + 1e-3]]).tolist() == [True, False]
    assert drawn("extrapolation").collections[1].get_paths()[0].contains_point([800, 0.5])  # all have switched or died


def test_forest():
    intervals = [one.get_xdata() for one in drawn("forest").lines if len(one.get_xdata()) == 2]
    close(intervals[0], np.exp(900 * np.array(table()["treatment-policy"].ci)))
    points = [one.get_xdata()[0] for one in drawn("forest").lines if one.get_marker() in "soX"]
    close(points, np.exp(900 * table().summary()["beta"]))
    assert drawn("forest").get_xlabel() == "Survival ratio at 900 weeks, with 90% intervals"


def test_hazard_ratios():
    ax, fit = drawn("hazard_ratios"), ratios()["rpsftm"]
    close([*ax.lines[0].get_xdata(), *ax.lines[2].get_xdata()], [*ratios()["treatment-policy"].ci, *fit.ci])
    close(line(ax, "Not recensored")[0], fit.without_recensoring.hr)
    assert ax.get_xlabel() == "Hazard ratio, with 90% intervals"


def test_p_value_function():
    (betas, p), fit = line(drawn("p_value_function"), "p-value"), table()["sncstm"]
    close([p[betas == 0][0], p[betas == fit.beta][0]], [fit.p, 1.0])
    assert ((p > 0.1) == ((fit.ci[0] < betas) & (betas < fit.ci[1]))).all()


def test_parametric_fits():
    rows = ratios()["rpsftm"].adjusted().query("arm == 'control'")
    times, heights = line(drawn("parametric_fits"), "exponential")
    close(heights, np.exp(-times * rows["event"].sum() / rows["time"].sum()), 1e-4)


def test_pathways():
    ax = drawn("pathways")
    deaths = np.concatenate([one.get_xdata() for one in ax.lines if one.get_marker() == "."])
    close(np.sort(deaths), np.sort(FRAME.query("event == 1")["time"]))
    on_control = [stretch[1, 0] for stretch in ax.collections[2].get_segments()]
    close(np.sort(on_control), np.sort(CONTROL[["time", "switch_time"]].min(axis=1)))


def test_sensitivity():
    gains, heights = line(drawn("sensitivity"), "Estimate")
    refit = models.sncstm(TRIAL, COVARIATES, switcher_gain=0.5)
    close(heights[np.isclose(gains, 0.5)], np.exp(refit.beta * sweep().time))


def test_subgroups():
    ax, time = drawn("subgroups"), modified().subgroups()["time"].iloc[0]
    close(ax.lines[1].get_xdata(), np.exp(time * np.cumsum(modified().beta)))
    assert ax.get_yticklabels()[2].get_text() == f"male=1 ({FRAME['male'].sum()})"


def test_survival():
    times, heights = line(drawn("survival"), "As randomised: Control")
    close(heights, kaplan_meier(CONTROL, times))
    times, heights = line(drawn("survival"), "Control, without switching")
    close(heights[1:], table()["sncstm"].survival(times[1:])["control"])


def test_survival_by_method():
    ax, weighted = drawn("survival_by_method"), table()["ipcw-baseline"]
    times, on_experimental = table()["sncstm"].survival()["experimental"].reset_index().to_numpy().T
    shown = dict(zip(*line(ax, "IPCW, baseline covariates"), strict=True))
    close([shown[time] for time in times[:5]], (on_experimental * np.exp(-weighted.beta * times))[:5])


def test_weights():
    wanted = table()["ipcw-baseline"].weights_over_time()
    for arm in ("control", "experimental"):
        close(line(drawn("weights"), arm.capitalize()), [wanted.loc[arm].index, wanted.loc[arm, "median"]])


MONTH = 30.4375
LONG_NAMES = {"control": "Best supportive care + X", "experimental": "Drug A with chemotherapy"}
LONG_TITLE = "RPSFTM, not-recensored-and-with-subsequent-therapy-as-switch"


def in_months(frame):
    """The trial in days, shown in months, whose arms have the longest names that are shown."""
    named = frame.assign(arm=frame["arm"].map(LONG_NAMES))
    return shown_in(
        trial_of(named, control=LONG_NAMES["control"], censor_time="censor_time", time_unit="days"), "months"
    )


@functools.cache
def monthly_table():
    return models.compare(
        in_months(FRAME), COVARIATES, methods=["treatment-policy", "sncstm", "ipcw-baseline", "rpsftm"]
    )


@functools.cache
def monthly_ratios():
    return models.hazard_ratios(
        in_months(small_frame()), COVARIATES, methods=["treatment-policy", "rpsftm"], bootstrap=0
    )


@functools.cache
def monthly_tails():
    return models.extrapolate(monthly_ratios()["rpsftm"], ["exponential"], bootstrap=0)


def in_report(plot, height=2.9):
    """The axes of a plot, laid out as in the report."""
    found = []
    with matplotlib.rc_context({"font.size": 9, "svg.fonttype": "none"}):
        svg_of(lambda ax: (found.append(ax), plot(ax)), (4.3, height))
    return found[0]


def ticks_in_view(ax):
    """Each tick's place, and the first line of its label as a number."""
    places = np.array(ax.xaxis.get_majorticklocs())
    labels = ax.xaxis.get_major_formatter().format_ticks(places)
    return places, [float(text.split()[0]) for text in labels]


def row_labels(ax):
    return [text.get_text().replace("-\n", "-").replace("\n", " ").removesuffix(" ×") for text in ax.get_yticklabels()]


def assert_texts_are_whole_and_apart(ax):
    boxes = [text.get_window_extent() for text in [*ax.texts, ax.xaxis.label] if text.get_text()]
    assert all(ax.figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


OVER_TIME = {
    "adjusted_survival": lambda ax: plots.adjusted_survival(monthly_ratios()["rpsftm"], ax, bootstrap=0),
    "arm_balance": lambda ax: plots.arm_balance(monthly_table()["sncstm"], ax),
    "check": lambda ax: plots.check(monthly_ratios()["rpsftm"], ax, name="recensoring"),
    "cumulative_effect": lambda ax: plots.cumulative_effect(monthly_table()["sncstm"], ax),
    "extrapolation": lambda ax: plots.extrapolation(monthly_table(), ax),
    "parametric_fits": lambda ax: plots.parametric_fits(monthly_tails(), ax, time=10957, kind="trial"),
    "pathways": lambda ax: plots.pathways(in_months(FRAME), ax),
    "survival": lambda ax: plots.survival(monthly_table()["sncstm"], ax),
    "survival_by_method": lambda ax: plots.survival_by_method(monthly_table(), ax),
    "weights": lambda ax: plots.weights(monthly_table()["ipcw-baseline"], ax),
}


@pytest.mark.parametrize("name", OVER_TIME)
def test_an_axis_of_time_has_round_months(name):
    ax = OVER_TIME[name](Figure().subplots())
    places, months = ticks_in_view(ax)
    assert months[:5] == [0, 6, 12, 18, 24]
    close(places, MONTH * np.array(months))
    assert "months" in " ".join([ax.get_xlabel(), *(text.get_text() for text in ax.texts)]).lower()


@pytest.mark.parametrize(
    ("unit", "end", "step"),
    [
        ("months", 2, 0.5),
        ("months", 15, 3),
        ("months", 60, 12),
        ("months", 120, 24),
        ("months", 180, 60),
        ("months", 5000, 1000),
        ("weeks", 130, 26),
        ("years", 2.5, 0.5),
        ("years", 30, 5),
        ("days", 900, 200),
    ],
)
def test_the_step_between_round_ticks(unit, end, step):
    close(time_axes.round_times(Times(unit, 7.0), 0, 7 * end), 7 * np.arange(0, end + 1e-9, step))


def test_without_a_unit_to_show_the_ticks_are_matplotlibs():
    assert type(drawn("survival").xaxis.get_major_locator()) is matplotlib.ticker.AutoLocator


def test_the_risk_table_counts_at_the_round_months():
    ax = OVER_TIME["adjusted_survival"](Figure().subplots())
    rows = monthly_ratios()["rpsftm"].adjusted()
    arms = [rows[rows["arm"].isin([arm, LONG_NAMES[arm]])] for arm in ("experimental", "control")]
    for label in ax.get_xticklabels():
        months, *counts = map(float, label.get_text().split())
        assert counts == [np.sum(arm["time"] >= months * MONTH) for arm in arms]


def test_a_long_view_reaches_its_last_round_month():
    assert ticks_in_view(plots.parametric_fits(monthly_tails(), Figure().subplots(), time=10957))[1] == [
        *range(0, 361, 60)
    ]
    places, months = ticks_in_view(
        plots.parametric_fits(monthly_tails(), Figure().subplots(), time=10957, kind="log-cumulative-hazard")
    )
    assert months == [1, 3, 12, 60]
    close(places, MONTH * np.array(months))


def test_a_hazard_is_per_month():
    ax = plots.parametric_fits(monthly_tails(), Figure().subplots(), time=3650, kind="hazard")
    in_data_units = plots.parametric_fits(tails(), Figure().subplots(), time=3650, kind="hazard")
    rows = ratios()["rpsftm"].adjusted().query("arm == 'control'")
    close(line(ax, "exponential")[1], rows["event"].sum() / (rows["time"].sum() / MONTH), 1e-4)
    close(line(ax, "Adjusted data")[1], MONTH * line(in_data_units, "Adjusted data")[1])
    assert ax.get_ylabel() == "Hazard per month"


def test_beta_is_per_month():
    fit = monthly_table()["sncstm"]
    ax = plots.forest(monthly_table(), Figure().subplots(), scale="beta")
    close(ax.lines[0].get_xdata(), MONTH * np.array(monthly_table()["treatment-policy"].ci))
    assert ax.get_xlabel().startswith("β, per month")
    ax = plots.p_value_function(fit, Figure().subplots())
    betas, p = line(ax, "p-value")
    assert ax.get_xlabel() == "β, per 10 months"
    close(float(ax.xaxis.get_major_formatter()(betas[p.argmax()])), 10 * MONTH * fit.beta, 1e-5)


def test_a_sweep_names_its_time_in_months():
    ax = assumption_plots.sensitivity(sweep(), Figure().subplots(), times=Times("months", MONTH))
    assert ax.get_ylabel() == f"Survival ratio at {sweep().time / MONTH:.3g} months"


def test_the_fits_over_the_trials_own_years():
    ax = plots.parametric_fits(tails(), Figure().subplots(), time=10957, kind="trial")
    rows = ratios()["rpsftm"].adjusted()
    control = rows.query("arm == 'control'")
    times, heights = line(ax, "exponential")
    close(ax.get_xlim(), [0, rows["time"].max()])
    close(heights, np.exp(-times * control["event"].sum() / control["time"].sum()), 1e-4, atol=1e-6)
    assert np.diff(times[times <= ax.get_xlim()[1]]).max() < ax.get_xlim()[1] / 15
    times, heights = line(ax, "Adjusted data")
    close(heights, kaplan_meier(control, times + 1e-3))


@pytest.mark.parametrize(
    ("plot", "benefit", "no_effect"),
    [
        (lambda ax: plots.forest(table(), ax), 1.1, 1),
        (lambda ax: plots.forest(table(), ax, scale="beta"), 1e-4, 0),
        (lambda ax: plots.subgroups(modified(), ax), 1.1, 1),
        (lambda ax: plots.hazard_ratios(ratios(), ax), 0.9, 1),
    ],
)
def test_benefit_lies_on_the_left(plot, benefit, no_effect):
    ax = in_report(plot)
    at_benefit, at_rule = ax.transData.transform([[benefit, 0], [no_effect, 0]])[:, 0]
    sides = {text.get_text().replace("\n", " "): text.get_window_extent() for text in ax.texts}
    assert at_benefit < at_rule
    assert sides["← Favours Experimental"].x1 < at_rule < sides["Favours Control →"].x0


def test_a_time_ratio_is_drawn_only_where_it_is_alone():
    record = monthly_table().record
    assert record.rows["rpsftm"].estimate.quantity is Quantity.TIME_RATIO
    assert len(row_labels(forest_plots.survival_ratios(record, Figure().subplots()))) == 3
    alone = dataclasses.replace(record, rows={"rpsftm": record.rows["rpsftm"]})
    ax = forest_plots.survival_ratios(alone, Figure().subplots())
    close(ax.lines[1].get_xdata(), record.rows["rpsftm"].estimate.ratio)
    assert (ax.get_xlabel(), row_labels(ax), ax.xaxis_inverted()) == ("Time ratio", ["RPSFTM"], True)


def test_the_primary_row_comes_first_with_its_own_ring():
    ax = forest_plots.hazard_ratios(ratios().record, Figure().subplots(), primary="rpsftm")
    assert row_labels(ax) == ["RPSFTM", "Treatment policy"]
    assert [text.get_fontweight() for text in ax.get_yticklabels()] == ["bold", "normal"]
    close(ax.lines[1].get_xydata(), [[ratios()["rpsftm"].hr, 0]])
    close(line(ax, "Not recensored"), [[ratios()["rpsftm"].without_recensoring.hr], [0]])
    assert not forest_plots.hazard_ratios(ratios().record, Figure().subplots(), rings=False).get_legend()
    assert row_labels(forest_plots.survival_ratios(table().record, Figure().subplots(), "sncstm"))[0].startswith(
        "SNCSTM"
    )


def test_long_titles_and_names_leave_the_forest_its_space():
    record = monthly_ratios().record
    row = record.rows["rpsftm"]
    variant = dataclasses.replace(row, about=dataclasses.replace(row.about, name="variant", title=LONG_TITLE))
    record = dataclasses.replace(record, rows=record.rows | {"variant": variant})
    ax = in_report(lambda ax: forest_plots.hazard_ratios(record, ax, "variant"), forest_plots.height(record))
    assert row_labels(ax)[0] == LONG_TITLE
    assert ax.bbox.width > 0.35 * ax.figure.bbox.width
    assert ax.bbox.height > 4 * 7.5  # four lines of small type
    assert_texts_are_whole_and_apart(ax)


SUBGROUPS = pd.DataFrame(
    [
        ["SEX", "F", 70, "ok", 0.5, 0.3, 0.9, 0.23],
        ["SEX", "M", 50, "ok", 0.8, 0.5, 1.3, 0.23],
        ["COST", r"$\low$", 115, "ok", 0.6, 0.4, 1e6, np.nan],
        ["COST", 2, 5, "too few", np.nan, np.nan, np.nan, np.nan],
    ],
    columns=["column", "level", "patients", "status", "hr", "lower", "upper", "interaction_p"],
).set_index(["column", "level"])


@pytest.mark.parametrize(
    ("column", "quantity", "arrow"),
    [("hr", Quantity.HAZARD_RATIO, ">"), ("survival_ratio", Quantity.SURVIVAL_RATIO, "<")],
)
def test_the_forest_of_subgroups(column, quantity, arrow):
    frame = SUBGROUPS.rename(columns={"hr": column})
    given = {"trial": in_months(FRAME), "label": {"SEX": "Sex", "COST": r"Cost, $\in$"}.get}
    overall = Estimate(quantity, 0.65, (0.45, 0.95), 0.02)
    height = forest_plots.subgroups_height(frame, **given)
    ax = in_report(lambda ax: forest_plots.subgroups(frame, ax, overall=overall, **given), height)
    levels = ["F (n = 70)", "M (n = 50)", r"Cost, $\in$", r"$\low$ (n = 115)", "2 (n = 5)"]
    assert row_labels(ax) == ["All patients", "Sex", *levels]
    points = [one.get_xydata()[0] for one in ax.lines if one.get_marker() in "Do"]
    close(points, [[0.65, 0], [0.5, 2], [0.8, 3], [0.6, 5]])
    close(ax.lines[2].get_xdata(), [0.3, 0.9])
    assert [one.get_marker() for one in ax.lines if one.get_marker() in "<>"] == [arrow]
    assert [(text.get_text(), text.xy[1]) for text in ax.texts[:2]] == [("p = 0.23", 1), ("no result", 6)]
    assert ax.get_xlabel().lower() == quantity.value
    assert_texts_are_whole_and_apart(ax)


def test_subgroups_refuse_an_overall_estimate_on_another_scale():
    overall = Estimate(Quantity.TIME_RATIO, 1.5, (1.1, 2.0), 0.02)
    with pytest.raises(eq.DataError, match="cannot share an axis"):
        forest_plots.subgroups(SUBGROUPS, Figure().subplots(), trial=TRIAL, overall=overall, label=str)


def test_the_first_pages_curves_in_large_type():
    fit = monthly_ratios()["rpsftm"]
    curves = adjusted_curves(CurveSummaries(adjustment_of(fit, 0, 0), fit.level))
    observed = observed_survival(fit.follow_up)
    ax = in_report(lambda ax: at_risk_plots.adjusted(curves, ax, observed, fit.follow_up.trial, fontsize=11.1))
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.texts] == [*reversed(LONG_NAMES.values()), *["As randomised"] * 2]
    assert {text.get_fontsize() for text in [*ax.texts, *ax.get_xticklabels(), *ax.get_yticklabels()]} == {11.1}
    assert legend.texts[0].get_fontsize() > 10
    assert legend.get_window_extent().y0 >= ax.bbox.y1
    assert is_whole(legend)
    assert ax.bbox.width > 0.6 * ax.figure.bbox.width


@pytest.mark.parametrize("comparison", [table, monthly_table])
def test_a_panels_legend_lies_between_its_curves_and_its_title(comparison):
    headline = headline_of(comparison().record)
    observed = observed_survival(headline.table.follow_up)
    bands = type(observed)(*(pd.DataFrame({"lower": curve, "upper": curve}) for curve in observed))
    ax = in_report(lambda ax: at_risk_plots.as_randomised(bands, ax, observed, headline), height=2.4)
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.y1 <= box.y0 < box.y1 <= ax.texts[-1].get_window_extent().y0
    assert is_whole(ax.get_legend())

"""Each public plot: what it draws, the unit on its axis, and a legend that hides nothing."""

import functools

import numpy as np
import pytest
from eqsolve.models import plots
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
    "p_value_function": lambda ax: plots.p_value_function(table()["sncstm"], ax),
    "parametric_fits": lambda ax: plots.parametric_fits(tails(), ax, time=3650),
    "pathways": lambda ax: plots.pathways(TRIAL, ax),
    "sensitivity": lambda ax: plots.sensitivity(sweep(), ax),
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
    assert "weeks" in " ".join([ax.get_xlabel(), ax.get_ylabel(), *beside_the_counts]).lower()


@pytest.mark.parametrize("name", CALLS)
def test_a_plot_says_what_it_needs(name):
    with pytest.raises(eq.DataError, match=r"needs|Expected|models\."):
        getattr(plots, name)(FRAME["age"].to_numpy(), **{"time": 900} if name == "parametric_fits" else {})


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

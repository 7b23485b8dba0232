"""The README's links lead somewhere, and each of its figures is the one on the page that owns it.

Each function in `CLAIMS` words a claim of the README with the figures that its page has now.
If a test fails, mend the README.
"""

import math
import re
import tomllib

import pytest
from support import ROOT

README = (ROOT / "README.md").read_text()
IN_WORDS = ["no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"]
# The settings of the SNCSTM's own study that break one of its assumptions.
BROKEN_SETTINGS = ("An effect that wanes", "Broken assumption", "Allocation by covariates: both models are wrong")


def page(name):
    return (ROOT / "docs" / name).read_text()


def prose(text):
    """Return the text on one line, without blocks of code and the targets of links."""
    return " ".join(re.sub(r"```.*?```|\]\([^)]*\)", "", text, flags=re.DOTALL).split())


def cells(line):
    return [cell.strip(" *") for cell in line.strip("|").split("|")]


def table(text, after):
    """Return the rows of the first table that follows the words `after`, each as its cells by their headings."""
    lines = re.search(r"(?:^\|.*\n)+", text[text.index(after) :], re.MULTILINE)[0].splitlines()
    header, _rule, *body = map(cells, lines)
    return [dict(zip(header, one, strict=True)) for one in body]


def row(rows, start):
    """Return the first row whose first cell starts so."""
    return next(one for one in rows if next(iter(one.values())).startswith(start))


def number(cell):
    return float(re.match(r"[\d,.]+", cell)[0].replace(",", ""))


def span(percentages, decimals):
    shares = [number(cell) for cell in percentages]
    return f"{min(shares):.{decimals}f}% to {max(shares):.{decimals}f}%"


def oldest_python():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"]
    return f"Python {required.removeprefix('>=')} or later"


def coverage_of_the_sncstm():
    study = page("simulation.md").split("simulation_page.py: settings -->")[1].split("<!-- end -->")[0]
    settings = [one for one in study.split("#### ")[1:] if not one.startswith(BROKEN_SETTINGS)]
    (trials,) = {re.search(r"([\d,]+) trials", one)[1] for one in settings}
    covered = [row(table(one, after="trials"), "sncstm")["coverage"] for one in settings]
    return f"In {trials} simulated trials a setting, the SNCSTM's 95% interval covered {span(covered, decimals=1)}"


def coverage_in_the_worlds():
    text = page("simulation.md")
    design = "Latimer's design"
    worlds = table(text, after="simulation_page.py: truths")
    coverage = table(text, after="simulation_page.py: coverage")
    trials = number(row(worlds, design)["trials"])
    together = row(coverage, "The three intervals together")
    by_the_paper = number(row(coverage, "The paper's curves")[design]) * trials / 100
    by_the_three = number(together[design]) * trials / 100
    least = min(number(together[one["world"]]) for one in worlds)
    return (
        f"covered in {by_the_paper:.0f} of {trials:.0f} trials. The report's three intervals together covered in all "
        f"{by_the_three:.0f}, and in at least {math.floor(least)}% of trials in each of "
        f"{IN_WORDS[len(worlds)]} simulated kinds of trial"
    )


def coverage_of_lifetime_means():
    study = page("simulation.md").split("simulation_page.py: lifetime means")[1]
    trials = re.search(r"from ([\d,]+) trials", study)[1]
    methods = [one for one in table(study, after="trials") if one["method"] != "`treatment-policy`"]
    ours = span([one["coverage"] for one in methods], decimals=0)
    usual = span([one["its coverage"] for one in methods], decimals=0)
    return (
        f"In {trials} simulated trials, the interval for a lifetime difference in means covered {ours} for each of "
        f"{IN_WORDS[len(methods)]} methods. Fitting the same adjusted data as if they were observed covered {usual}."
    )


def wait_for_a_full_report():
    text = page("performance.md")
    plan = row(table(text, after="## Waiting"), "A whole [plan]")
    methods = re.search(r"The whole plan has (\w+) methods", text)[1]
    return (
        f"a first full report for {plan['patients']} patients takes {plan['empty cache']}, and {plan['again']} when "
        f"run again. It has {methods} methods"
    )


def speed_of_a_fit():
    fit = table(page("performance.md"), after="## Beside other programs")[0]
    patients = re.search(r"sncstm-(\d+)", fit["case"])[1]
    return (
        f"an SNCSTM fit of {patients} patients takes {fit['first fit']} the first time. Once compiled it takes "
        f"{number(fit['compiled']):.1g} s, and is {fit['times as fast']} times as fast as NumPy"
    )


def speed_of_a_large_fit():
    _smaller, fit, *_unpooled = table(page("performance.md"), after="## Large trials")
    return f"A first fit of {fit['patients']} patients takes {fit['first fit']} and {number(fit['peak memory']):.1f} GB"


def roots_found():
    text = page("solvers.md")
    problems = re.search(r"solvers\.py` runs (\d+) problems", text)
    roots = row(table(text, after=problems[0]), "Roots")
    best_peer = max(int(roots[peer]) for peer in ("`hybr`", "`lm`", "delicatessen"))
    return (
        f"on {problems[1]} test problems, the default solver finds a root in {roots['default']} of {roots['in all']} "
        f"runs. The best of scipy's `hybr` and `lm` and of the package delicatessen finds {best_peer}."
    )


def card_compiled_for():
    return re.search(r"Every model compiles for an NVIDIA \w+", page("gpu.md"))[0]


CLAIMS = [
    oldest_python,
    coverage_of_the_sncstm,
    coverage_in_the_worlds,
    coverage_of_lifetime_means,
    wait_for_a_full_report,
    speed_of_a_fit,
    speed_of_a_large_fit,
    roots_found,
    card_compiled_for,
]


def numbers_not_held(readme):
    """Return the numbers that no claim accounts for, but for a citation's year. test_docs.py holds the outputs."""
    text = re.sub(r"\(\d{4}\)", "", prose(readme))
    for claim in CLAIMS:
        text = text.replace(claim(), "")
    return re.findall(r"\d+(?:[.,]\d+)*", text)


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_claim_has_the_figures_of_its_page(claim):
    assert claim() in prose(README)


def test_every_number_belongs_to_a_claim():
    assert not numbers_not_held(README)


def test_a_change_to_any_figure_is_noticed():
    start = README.index("## Figures and limits")
    figures = list(re.compile(r"\d+").finditer(README, pos=start))
    assert figures
    for figure in figures:
        changed = README[: figure.start()] + str(int(figure[0]) + 1) + README[figure.end() :]
        assert numbers_not_held(changed), figure


@pytest.mark.parametrize("link", sorted(set(re.findall(r"\]\((.*?)\)", README))))
def test_a_link_leads_somewhere(link):
    path, _, anchor = link.partition("#")
    assert (ROOT / path).exists()
    if anchor:
        headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]

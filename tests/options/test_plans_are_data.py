"""A plan may come from a stranger. Nothing in it runs as code, or exhausts the machine."""

import json
import re
from pathlib import Path

import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.data.covariates import formula_syntax
from eqsolve.models.options.declared import OPTIONS
from eqsolve.models.options.option import Use
from eqsolve.models.options.plan_to_options import read_plan
from eqsolve.models.switching.catalogue import plan_tables
from support import ROOT, close, small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame().assign(site=lambda frame: frame.index % 3 + 1)
FRAME = FRAME.assign(type=FRAME["site"].map({1: "Crohn's", 2: "b", 3: "c"}), **{"age.years": FRAME["age"]})
TRIAL = trial_of(FRAME)
START = 'version = 1\nfile = "trial.csv"\nmethods = ["treatment-policy"]\nhazard-ratios = true\n'
MARKS = "I(age + 0 * open('marker', 'w').write('x'))"


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("trial.csv", index=False)

    def run(text, *flags):
        Path("plan.toml").write_text(text)
        return CliRunner().invoke(app, ["analyze", "--plan", "plan.toml", *flags], catch_exceptions=False)

    return run


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        (MARKS, "the function `open('marker', 'w').write`"),
        ("{__import__('os').getpid() + age}", "__import__"),
        ("eval('age')", "the function `eval`"),
        ("np.load('x.npy')", "the function `np.load`"),
        ("I(age.to_csv('marker'))", "age.to_csv"),
        ("I(age.values.base)", "`age.values.base`"),
        ("I(age.__class__)", "age.__class__"),
        ("I(age.apply(print).mean())", "age.apply"),
        ("C(site, breakpoint)", "`breakpoint`"),
        ("{I(np).mean(age)}", "`np`"),
        ("I(lambda: 1)", "lambda"),
        ("I([x for x in age])", "for x in age"),
        ("I((x := age))", "x := age"),
        ("I(f'{age}')", "f'{age}'"),
        ("I(age^2)", "Use ** for a power"),
        ("factor(site)", "Use C()"),
        ("I(50 < age < 70)", "Use & or |"),
        ("I(site in [1, 2])", "Use np.isin()"),
        ("I(age[0])", "`age[0]`"),
        ("I(*age)", "*age"),
        ("np.log(age, out=age)", "out=age"),
        ("center(age, _state=age)", "_state=age"),
        ("""center(age * (type == 'a" + "'))""", "a quotation mark"),
        ("I(age + 9**9**9**9)", "the power"),
        ("I(age + (1 << 99999999999))", "<<"),
        ("I([1] * 99999999999)", "arithmetic on `[1]`"),
        ("poly(age, 999999999)", "up to 100"),
        ("bs(age, df=10**9)", "up to 100"),
        ("(age + male + site)**60", "interactions"),
        ("age**99999999999", "a power of terms"),
        ("*".join(f"x{k}" for k in range(40)), "interactions"),
        (f"I({'-' * 100}age)", "nested"),
        (f"I({'-' * 3000}age)", "nested"),
        ("I(``)", "neither a column nor a formula"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_not_on_the_list_is_refused_by_name(formula, named):
    with pytest.raises(eq.DataError) as refusal:
        TRIAL.columns.require_no_code(formula)
    assert named in str(refusal.value)


@pytest.mark.parametrize(
    "formula",
    [
        "age",
        "~ refractory + age * male - 1",
        "(age + male + lines)**2 + age:site",
        "C(refractory) + C(site, contr.sum) + C(male, Treatment(1))",
        """C(type, contr.treatment("Crohn's")) + I(type == "Crohn's"):age""",
        "C(site, levels=[3, 2, 1])",
        "np.log(age.years) + log(`age`) + {age ** 0.5 * 10**-2}",
        "I(age - 2017) + I((age - 2017)**2)",
        "I(age - age.mean()) + I(age / np.max(age)) + I(age > np.median(age))",
        "center(age) + scale(lines) + bs(age, df=6) + poly(age, 2) + cr(age, df=3)",
        "I(((age > 60) & ~site.isin([1, 2])).astype(int)) + np.where(age < 50, 1, np.pi)",
    ],
)
def test_an_ordinary_formula_passes_and_can_be_evaluated(formula):
    TRIAL.columns.require_no_code(formula)
    assert TRIAL.columns.design(formula).matrix.shape[0] == len(FRAME)


def test_a_formula_from_a_plan_gives_the_fit_of_its_columns(analyze):
    found = json.loads(analyze(START + 'formula = "I(age - age.mean())"', "--json").stdout)
    close(found["hazard_ratios"][0]["hr"], models.hazard_ratio(TRIAL, "treatment-policy", ["age"]).hr, 1e-9)


def test_neither_a_plan_nor_a_flag_runs_its_formula(analyze):
    for result in (analyze(START + f'formula = "{MARKS}"'), analyze(START, "--formula", MARKS)):
        assert result.exit_code == 2
        assert "cannot hold the function `open" in result.stderr
    assert not Path("marker").exists()


def test_no_other_key_is_taken_for_a_formula(analyze):
    start = 'version = 1\nfile = "trial.csv"\nswitch-time = "switch_time"\nprogression-time = "progression_time"\n'
    start += 'hazard-ratios = true\nmethods = ["sncstm", "two-stage", "rpsftm"]\n'
    tables = {"first_stage": "[two-stage]\n", "weights": "[sncstm]\n", "cluster": "[sncstm]\n"}
    keys = [
        "covariates",
        "arm_covariates",
        "hazard_covariates",
        "confounders",
        "modifiers",
        "instruments",
        "strata",
        *tables,
    ]
    takes_columns = {name for name, one in OPTIONS.items() if one.metavar == "A,B" and one.use is Use.METHODS}
    assert takes_columns <= set(keys)
    # Without a comma, so that a list does not cut it in two.
    marks = "I(age + 0 * (age.to_csv('marker') is None))"
    for key in keys:
        assert analyze(f'{start}{tables.get(key, "")}{OPTIONS[key].key} = "{marks}"').exit_code == 2, key
    assert not Path("marker").exists()


def test_python_keeps_its_own_formulas_and_the_report_does_not_offer_them_as_a_flag(tmp_path):
    formula = "I(age.rank())"
    close(TRIAL.columns.design(formula).matrix[:, 0], FRAME["age"].rank())
    models.write_report(models.compare(TRIAL, formula, methods=["treatment-policy"]), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert formula in page
    assert "--formula" not in page


def test_the_manual_lists_what_is_allowed():
    table = (ROOT / "docs" / "plan.md").read_text().split("## Formulas")[1].split("\n## ")[0]
    listed = set(re.findall(r"`([A-Za-z][\w.]*)`", table)) - {"True", "False", "None"}
    allowed = {*formula_syntax.FUNCTIONS, *formula_syntax.CONTRASTS, *formula_syntax.METHODS, *formula_syntax.CONSTANTS}
    assert listed == allowed


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("arm" + ".a" * 30_000 + " = 1", "Line 2 has a key with too many dots"),
        ("arm" + ' . "a"' * 30_000 + " = 1", "too many dots"),
        ("[arm" + ".a" * 30_000 + "]", "too many dots"),
        ("subset = { a" + ".a" * 30_000 + " = 1 }", "too many dots"),
        ('id = """a\n"b""""\narm' + ".a" * 30_000 + " = 1", "Line 4 has a key with too many dots"),
        ("id = 'a\\' # \"\narm" + ".a" * 30_000 + " = 1", "Line 3 has a key with too many dots"),
        ("knots = " + "[\n" * 9 + "]" * 9, "nested too deeply, in line 10"),
        ("subset = " + "{ a = " * 400 + "1" + "}" * 400, "nested too deeply"),
        ("seed = 0x" + "f" * 9000, "far too long"),
        ('id = "' + '\\"' * 400_000, "not valid TOML"),
        (f'covariates = "{"x" * 200_000}"', "not a list of names"),
    ],
    ids=lambda text: text[:20],
)
def test_a_plan_is_measured_before_it_is_parsed(line, words, tmp_path):
    (tmp_path / "plan.toml").write_text("version = 1\n" + line)
    with pytest.raises(eq.DataError, match=words):
        read_plan(tmp_path / "plan.toml", plan_tables(), reads_file=True)


def test_dots_and_brackets_in_text_comments_and_numbers_do_not_count(tmp_path):
    many = "[.{" * 20
    text = f'version = 1 # {many}\nid = \'{many}\'\narm = "\\"{many}"\nknots = [{"1.5, " * 20}]\nsubset.site = [1]'
    (tmp_path / "plan.toml").write_text(text)
    values = read_plan(tmp_path / "plan.toml", plan_tables(), reads_file=True).options.values
    assert values == {"id": many, "arm": f'"{many}', "knots": [1.5] * 20, "subset": {"site": ["1"]}}

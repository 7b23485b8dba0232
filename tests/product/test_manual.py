"""What the manual must hold: every public name, picture and source, and a site that explains its abbreviations."""

import html
import inspect
import re

import manual
import pytest
import surface
from abbreviations import glossary_table
from support import ROOT, python

DOCS = ROOT / "docs"
PUBLIC = {
    f"{path}.{name}": getattr(package, name)
    for path, package in zip(
        ["eqsolve", "models", "models.regression", "models.plots"], surface.PACKAGES.values(), strict=True
    )
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
ABBREVIATIONS = glossary_table("Abbreviations")
# Names of makers, products and data, and units.
NO_ABBREVIATIONS = {
    "AMD",
    "ARM",
    "EPYC",
    "NVIDIA",
    "MIT",
    "POSIX",
    "PROC",
    "CPORT",
    "HELIOS",
    "README",
    "MB",
    "GB",
    "XML",
}


def prose(page):
    """Return a page's text on one line, without code and the targets of links."""
    text = re.sub(r"```.*?```|`[^`]*`|\]\([^)]*\)|\]\[[^]]*\]|^:::[^\n]*", "", page.read_text(), flags=re.S | re.M)
    return " ".join(text.split())


def test_every_abbreviation_is_in_the_glossary():
    """The site can explain only those that are."""
    texts = [prose(page) for page in manual.EVERY_PAGE if page.name not in ("glossary.md", "sources.md")]
    used = set(re.findall(r"\b[A-Z]{2,}(?=s?\b)", " ".join(texts)))
    from_computing = set(re.findall(r"\w+", " ".join(glossary_table("Names from computing"))))
    assert "SNCSTM" in used
    assert not used - ABBREVIATIONS.keys() - from_computing - NO_ABBREVIATIONS


def test_every_citation_is_among_the_sources():
    sources = (DOCS / "sources.md").read_text().splitlines()
    texts = [prose(page) for page in manual.EVERY_PAGE if page.name != "sources.md"]
    texts += [thing.__doc__ for thing in PUBLIC.values()]
    cited = set(re.findall(r"([A-Z][\w-]+?)(?:'s| and colleagues)?(?: \(|, )((?:19|20)\d\d)\)", " ".join(texts)))
    assert len(cited) > 45
    assert not [(name, year) for name, year in cited if not any(name in one and f"({year})" in one for one in sources)]


def test_every_picture_is_shown():
    shown = {name for page in manual.EVERY_PAGE for name in re.findall(r"pictures/(.*?)\)", page.read_text())}
    assert shown == {path.name for path in (DOCS / "pictures").iterdir()}


def test_the_reference_has_every_public_name_once():
    listed = [name for page in DOCS.glob("reference/*.md") for name in re.findall(r"::: (.*)", page.read_text())]
    assert sorted(listed) == sorted(PUBLIC)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder of the site, which must build without a warning."""
    pytest.importorskip("mkdocs", reason="it comes with the dev extra")
    folder = tmp_path_factory.mktemp("site")
    built = python("-m", "mkdocs", "build", "--strict", "--site-dir", folder, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    return folder


@pytest.fixture(scope="module")
def entries(site):
    """The names that have a heading in the site's reference."""
    pages = " ".join(page.read_text() for page in site.glob("reference/*.html"))
    return set(re.findall(r'<h\d id="([\w.]+)"', pages))


@pytest.mark.slow
def test_the_site_has_an_entry_for_every_public_name(entries):
    assert PUBLIC.keys() <= entries


@pytest.mark.slow
def test_the_site_lists_inherited_members(entries):
    inherited = "models.CoxFit.coef models.AftFit.se models.SncstmFit.beta models.YingFit.ci eqsolve.Fit.names"
    assert set(inherited.split()) <= entries


@pytest.mark.slow
def test_the_site_lists_every_results_summary(entries):
    assert {f"{name}.summary" for name, thing in PUBLIC.items() if hasattr(thing, "summary")} <= entries


@pytest.mark.slow
def test_the_site_leaves_out_what_a_result_offers_only_to_our_reports(entries):
    assert "models.SncstmFit.own_tables" not in entries


@pytest.mark.slow
def test_the_site_explains_an_abbreviation_in_the_glossarys_words(site):
    pages = " ".join(page.read_text() for page in site.rglob("*.html"))
    explained = {(short, html.unescape(words)) for words, short in re.findall(r'<abbr title="(.*?)">(.*?)<', pages)}
    assert explained == set(ABBREVIATIONS.items())


@pytest.mark.slow
def test_the_site_leaves_no_abbreviation_unexplained_on_a_page_or_in_a_docstring(site):
    unexplained = {}
    for page in site.rglob("*.html"):
        article = re.search(r"<article.*</article>", page.read_text(), re.DOTALL)[0]
        # A heading of the reference, such as eqsolve.GMM, is code without its tags.
        text = re.sub(r"<(abbr|code)\b.*?</\1>|<[^>]*>|eqsolve\.\w+", " ", article, flags=re.DOTALL)
        if bare := ABBREVIATIONS.keys() & re.findall(r"\w+", text):
            unexplained[page.name] = bare
    assert not unexplained

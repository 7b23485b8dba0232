"""The report for Word says what the HTML does, in Word's own terms; and its figures are saved by name."""

import io
import re
import shutil
import subprocess
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import docx
import lxml.html
import pytest
from eqsolve.models.cli.main import app
from eqsolve.models.report import content as content_module
from eqsolve.models.report.content import Content, Section
from eqsolve.models.report.docx import writer
from eqsolve.models.report.docx.writer import to_docx
from eqsolve.models.report.plots.picture import Picture
from eqsolve.models.report.report_files import save_figures, save_report
from markupsafe import Markup
from PIL import Image
from support import ROOT, early_frame, prompt_frame, small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FLAGS = "--switch-time switch_time --progression-time progression_time --time-unit days"
ANALYSES = {
    "additive": (early_frame, "--covariates refractory,age"),
    "primary": (
        prompt_frame,
        "--censor-time censor_time --covariates age --strata site --bootstrap 8 --primary rpsftm --sensitivity"
        " --methods treatment-policy,two-stage --subgroups site --extrapolate 3650 --distributions weibull",
    ),
}


def command(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.slow) for name in ANALYSES])
def folder(request, tmp_path_factory):
    """Both formats of one analysis, and its figures."""
    folder = tmp_path_factory.mktemp("word")
    frame, flags = ANALYSES[request.param]
    frame().to_csv(folder / "trial.csv", index=False)
    words = ["analyze", folder / "trial.csv", *FLAGS.split(), *flags.split()]
    command(*words, "--report", folder / "r.html")
    command(*words, "--report", folder / "r.DOCX", "--figures", folder / "figures")
    return folder


def page_of(folder):
    return lxml.html.fromstring((folder / "r.html").read_text(encoding="utf-8"))


def document_of(body, figures=None, title="A title"):
    content = Content(title, [Section("answer", "The answer", body)], figures or {}, False)
    return docx.Document(io.BytesIO(to_docx(content)))


def letters(text):
    return re.sub(r"\s", "", text)


def test_word_has_the_pages_words_in_order_and_its_tables_cell_for_cell(folder):
    page = page_of(folder)
    document = docx.Document(folder / "r.DOCX")
    for source, table in zip(page.iter("table"), document.tables, strict=True):
        wanted = [[letters(cell.text_content()) for cell in row] for row in source.iter("tr")]
        starts = [[cell for cell in row.tc_lst if cell.vMerge != "continue"] for row in table._tbl.tr_lst]
        assert [[letters("".join(one.text for one in cell.p_lst)) for cell in row] for row in starts] == wanted
        assert len(table._tbl.xpath(".//w:tblHeader")) == len(source.xpath("thead/tr"))
    for left_out in page.xpath("//table | //figure | //nav | //h2 | //pre[@id='command']"):
        left_out.drop_tree()
    own = ("Caption", "Heading 1", "TOC Heading", "toc 1")
    text = "".join(one.text for one in document.paragraphs if one.style.name not in own)
    assert letters(text).startswith(letters(page.body.text_content()))
    assert "r.DOCX" in text.partition("The command:")[2]


def test_headings_captions_and_links_are_words_own(folder):
    page = page_of(folder)
    document = docx.Document(folder / "r.DOCX")
    assert [one.text for one in document.paragraphs if one.style.name == "Heading 1"] == page.xpath("//nav//a/text()")
    captions = [one for one in document.paragraphs if one.style.name == "Caption"]
    for kind in ("Table", "Figure"):
        of_kind = [one for one in captions if one.text.startswith(kind)]
        wanted = [f"{kind} {number + 1}" for number in range(len(page.xpath(f"//{kind.lower()}")))]
        assert [one.text.partition(". ")[0] for one in of_kind] == wanted
        assert all(one._p.xpath(".//w:instrText/text()") == [rf"SEQ {kind} \* ARABIC"] for one in of_kind)
        assert len({one.text.partition(". ")[2] for one in of_kind}) == len(of_kind)  # each stands alone
    body = document.element.body
    places = body.xpath(".//w:bookmarkStart/@w:name")
    assert len(set(places)) == len(places)
    links = body.xpath(".//w:hyperlink/@w:anchor")
    assert len(links) == len(page.xpath("//a"))
    assert set(links) <= set(places)


def test_every_look_comes_from_a_named_style(folder):
    document = docx.Document(folder / "r.DOCX")
    body = document.element.body
    used = set(body.xpath(".//w:pStyle/@w:val | .//w:rStyle/@w:val | .//w:tblStyle/@w:val"))
    assert used <= {style.style_id for style in document.styles}
    assert not body.xpath(".//w:p[not(w:pPr/w:pStyle)][w:r]")
    direct = {one.tag.partition("}")[2] for one in body.xpath(".//w:pPr/* | .//w:rPr/*")}
    assert direct == {"pStyle", "rStyle", "keepNext"}


def test_each_figure_is_at_print_resolution_with_its_alternative_and_its_files(folder):
    images = page_of(folder).xpath("//img")
    document = docx.Document(folder / "r.DOCX")
    names = [image.get("id") for image in images]
    assert {one.name for one in (folder / "figures").iterdir()} == {n + end for n in names for end in (".svg", ".png")}
    manual = (ROOT / "docs" / "report.md").read_text(encoding="utf-8").partition("## The figures as files")[2]
    patterns = [
        re.sub("<.*?>", ".+", name) for name in re.findall("`(.+?)`", " ".join(re.findall(r"(?m)^\|.*?\|", manual)))
    ]
    for image, shape in zip(images, document.inline_shapes, strict=True):
        name = image.get("id")
        assert any(re.fullmatch(pattern, name) for pattern in patterns), name
        assert shape._inline.docPr.get("descr") == image.get("alt") != ""
        embedded = document.part.related_parts[shape._inline.graphic.graphicData.pic.blipFill.blip.embed].blob
        assert embedded == (folder / "figures" / f"{name}.png").read_bytes()
        assert Image.open(io.BytesIO(embedded)).width / shape.width.inches == pytest.approx(300, abs=0.5)
        assert ElementTree.parse(folder / "figures" / f"{name}.svg").findall(".//{*}text")


@pytest.mark.skipif(not (shutil.which("soffice") and shutil.which("pdftotext")), reason="no LibreOffice or Poppler")
def test_libreoffice_shows_it_with_the_same_numbers(folder):
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    subprocess.run(["soffice", profile, "--headless", "--convert-to", "pdf", "r.DOCX"], cwd=folder, check=True)
    shown = subprocess.run(["pdftotext", "r.pdf", "-"], cwd=folder, capture_output=True, encoding="utf-8").stdout
    page = page_of(folder)
    assert letters(page.get_element_by_id("headline").text_content()) in letters(shown.partition("\f")[0])
    assert f"Table {len(page.xpath('//table'))}. The inputs" in shown


def test_word_lays_out_every_element_of_the_templates_and_refuses_any_other():
    templates = "".join(path.read_text(encoding="utf-8") for path in (content_module.TEMPLATES / "sections").iterdir())
    within = {"thead", "tbody", "tr", "th", "td", "img", "figcaption"}
    blocks = {*writer._CONTAINERS, *writer._HEADINGS, "p", "li", "pre", "table", "figure"}
    assert set(re.findall(r"<(\w+)[ >]", templates)) <= within | blocks | set(writer.INLINE_STYLES)
    assert not re.search(r"<table(?![^>]*aria-label)", templates)
    for body in ("<blockquote>Lost</blockquote>", "<p>x<sup>2</sup></p>"):
        with pytest.raises(NotImplementedError):
            document_of(body)


def test_a_minus_sign_stays_with_its_number_and_code_stays_as_it_is():
    document = document_of("<p>From -10.0 (-2 to 3) in SHA-256 <code>a -1</code></p><pre>b -1</pre>")
    sentence, code = document.paragraphs[2:4]
    assert sentence.text == "From -10.0 (-2 to 3) in SHA-256 a -1"
    assert len(sentence._p.xpath(".//w:noBreakHyphen")) == 2
    assert code._p.xpath(".//w:t/text()") == ["b -1"]


def test_a_table_never_outgrows_the_page_and_keeps_a_figure_on_one_line_while_it_can():
    def widths(label, columns):
        row = f"<tr><th>{label}</th>{'<td>12.3 (-10.1 to 34.5)</td>' * columns}</tr>"
        document = document_of(f'<table aria-label="T"><tbody>{row}</tbody></table>')
        return [column.width.mm for column in document.tables[0].columns]

    assert sum(widths("x" * 300, 20)) == pytest.approx(166, abs=0.5)
    wordy = widths("some words " * 30, 3)
    assert sum(wordy) == pytest.approx(166, abs=0.5)
    assert wordy[1] == pytest.approx(widths("", 3)[1], abs=0.1)


def test_text_from_the_data_stays_text(tmp_path):
    labels = {"control": "<b>A&amp;</b>\x01$x_1$", "experimental": "{ DDEAUTO c }</w:t>"}
    frame = small_frame()
    trial = trial_of(frame.assign(arm=frame["arm"].map(labels)), control=labels["control"])
    models.write_report(models.compare(trial, methods="treatment-policy"), tmp_path / "r.docx", figures=tmp_path)
    document = docx.Document(tmp_path / "r.docx")
    title = "Treatment switching: { DDEAUTO c }</w:t> against <b>A&amp;</b>\ufffd$x_1$"
    assert document.paragraphs[0].text == document.core_properties.title == title
    assert {code.split()[0] for code in document.element.xpath(".//w:instrText/text()")} == {"SEQ", "TOC"}
    with zipfile.ZipFile(tmp_path / "r.docx") as archive:
        assert not any(b"External" in archive.read(name) for name in archive.namelist() if name.endswith(".rels"))
    assert "<b>A&amp;</b>" in "".join(ElementTree.parse(tmp_path / "as_randomised.svg").getroot().itertext())


def drawing(text):
    picture = Picture(lambda text, ax: ax.set_xlabel(text), text)
    body = '<figure aria-label="A plot."><img id="pathways" alt="A plot."></figure>'
    return Content("A title", [Section("answer", "The answer", body)], {"pathways": picture}, False)


@pytest.mark.parametrize(("text", "lacks_letters"), [("ψ, é and Ж", False), ("\U00013000", True)])
def test_a_note_says_when_no_font_has_a_letter(text, lacks_letters, tmp_path):
    for notes in (save_report(drawing(text), tmp_path / "r.docx"), save_figures(drawing(text), tmp_path)):
        assert ["drawn as boxes in pathways" in note for note in notes] == [True] * lacks_letters
    assert not save_report(drawing(text), tmp_path / "r.html")


@pytest.mark.parametrize(("name", "notes"), [("r.DOC", 1), ("r.html", 0), ("r.docx", 0)])
def test_a_note_says_when_the_name_promises_another_format(name, notes, tmp_path):
    assert (
        len(
            save_report(
                Content("Title", [Section("answer", "The answer", Markup("<p>Text</p>"))], {}, False), tmp_path / name
            )
        )
        == notes
    )


@pytest.mark.parametrize("name", ["pathways.png", "pathways.svg"])
def test_the_figures_replace_only_our_own(name, tmp_path):
    save_figures(drawing("first"), tmp_path)
    (tmp_path / "mine.png").write_bytes(b"mine")
    (note,) = save_figures(drawing("second"), tmp_path)
    assert "of another analysis: mine.png." in note
    assert "second" in (tmp_path / "pathways.svg").read_text(encoding="utf-8")
    (tmp_path / name).write_bytes(b"retouched")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(eq.DataError, match="is not a figure that eqsolve wrote, and figures= would replace it"):
        save_figures(drawing("third"), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_figures_need_no_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_frame().to_csv("trial.csv", index=False)
    words = ["analyze", "trial.csv", "--switch-time", "switch_time", "--methods", "treatment-policy", "--figures"]
    assert "--figures needs a folder" in command(*words, "trial.csv", status=2).stderr
    said = command(*words, "new/figures").stderr
    assert f"Wrote {len(list(Path('new/figures').glob('*.png')))} figures" in said
    assert Path("new/figures/as_randomised.svg").exists()


def test_a_document_that_fails_halfway_leaves_the_old_one(tmp_path):
    path = tmp_path / "r.docx"
    path.write_bytes(b"signed off")
    with pytest.raises(NotImplementedError):
        save_report(Content("A title", [Section("answer", "The answer", "<p>a</p><hr>")], {}, False), path)
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [b"signed off"]

"""A format that is not read is named for what it is, whatever the file is called."""

import bz2
import gzip
import io
import lzma
import zipfile

import pytest
from support import days_frame

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().head(10)
RDS = b"X\n\0\0\0\3" + bytes(50)


def archive(parts):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as file:
        for name, text in parts.items():
            file.writestr(name, text)
    return stream.getvalue()


FILES = [
    *((pack(RDS), "cannot be read as R data") for pack in (bytes, gzip.compress, bz2.compress, lzma.compress)),
    (b"A\n3\n262912\n", "cannot be read as R data"),
    (gzip.compress(b"RDX3\n" + RDS), "cannot be read as R data"),
    (gzip.compress(b"arm,time\n"), "compressed file"),
    (lzma.compress(b"arm,time\n"), "compressed file"),
    (archive({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}), r"OpenDocument.*\.xlsx"),
    (b'<?xml version="1.0"?>\n<a xmlns="urn:oasis:names:tc:opendocument:xmlns:office:1.0"/>', "OpenDocument"),
    (archive({"xl/workbook.xml": '<a xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main"/>'}), "Strict Open XML"),
    (archive({"xl/workbook.bin": ""}), "binary Excel"),
    (archive({"trial.csv": "arm,time"}), "ZIP archive"),
]


@pytest.mark.parametrize(("data", "words"), FILES, ids=range(len(FILES)))
def test_it_is_named(data, words, tmp_path):
    (path := tmp_path / "trial.dat").write_bytes(data)
    with pytest.raises(eq.DataError, match=words):
        models.Trial.read(path)


@pytest.mark.parametrize("title", ["X", "A", "RDX2 trial", "BZh1", "[draft]", "{draft}"])
def test_a_text_file_that_starts_much_like_one_is_read(title, tmp_path):
    (path := tmp_path / "trial.csv").write_text(f"{title}\n{FRAME.to_csv(index=False)}")
    assert models.Trial.read(path).n == 10

"""Telling a file's format, and naming those that are not read."""

import bz2
import contextlib
import lzma
import re
import zipfile
import zlib
from pathlib import Path

# For each format that is not read, the end of the message "trial.xls is ...".
NOT_READ = {
    "xls": "an old or password-protected Excel file. Save it as .xlsx or CSV, without a password.",
    "xlsb": "a binary Excel workbook. Save it as .xlsx or CSV.",
    "strict": "a Strict Open XML workbook. Save it as an ordinary Excel Workbook (.xlsx), or as CSV.",
    "opendocument": "an OpenDocument file. Save it as .xlsx or CSV.",
    "compressed": "a compressed file. Unpack it first.",
    "zip": "a ZIP archive, and not a workbook. Unpack it first.",
    "cport": "a PROC CPORT file, which only SAS reads. Restore it with PROC CIMPORT, and use the sas7bdat file.",
    # The library that could read it drops the codes of user-missing values.
    "por": "an SPSS portable file. Open it in SPSS or PSPP, and save it as .sav.",
}
_HEAD = 2000  # bytes that are looked at
_BY_FIRST_BYTES = {
    b"PAR1": "parquet",
    b"HEADER RECORD*******": "xport",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"\xd0\xcf\x11\xe0": "xls",
    b"**COMPRESSED**": "cport",
    b"LIB CONTROL": "cport",
}
_BY_PATTERN = {
    rb"RD[XAB][23]\r?\n": "R data",
    rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n": "R data",
    rb"(?s)<\?xml.*urn:oasis:names:tc:opendocument": "opendocument",
}
_BY_ENDING = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".parquet": "parquet"}
_BY_ENDING |= dict.fromkeys([".json", ".ndjson"], "Dataset-JSON")
_PACKED_BY_ENDING = dict.fromkeys([".rds", ".rda", ".rdata"], "R data")
# The first bytes of gzip, bzip2, xz, Zstandard and zlib.
_PACKED = re.compile(rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|\x78[\x01\x9c\xda]")
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"')


def kind_of(path: Path) -> str:
    """Return a format that we read, or a key of `NOT_READ`. The content counts before the file's ending."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if head.startswith(b"PK\x03\x04"):
        return _kind_of_archive(path)
    if path.suffix.lower() == ".dsjc":
        return "Dataset-JSON"
    if _PACKED.match(head):
        return _kind_of_packed(path)
    if _is_spss_portable(head):
        return "por"
    # Without its NULs and byte-order marks, the start of JSON is the same in UTF-8 and in UTF-16.
    if _JSON.match(head.translate(None, delete=b"\0\xef\xbb\xbf\xfe\xff")):
        return "Dataset-JSON"
    marked = next((kind for mark, kind in _BY_FIRST_BYTES.items() if head.startswith(mark)), None)
    return marked or _by_pattern(head) or _BY_ENDING.get(path.suffix.lower(), "text")


def _is_spss_portable(head: bytes) -> bool:
    """Look for the banner of 200 bytes, or for the signature that follows it and a table of 256 characters."""
    return b"SPSS PORT FILE" in head[:200] or head.translate(None, delete=b"\r\n")[456:464] == b"SPSSPORT"


def _by_pattern(head: bytes) -> str | None:
    return next((kind for pattern, kind in _BY_PATTERN.items() if re.match(pattern, head)), None)


def _kind_of_archive(path: Path) -> str:
    """Tell a workbook from the other files that are ZIP archives."""
    if not zipfile.is_zipfile(path):
        return "excel"  # It is cut off, which the reader of workbooks reports.
    with zipfile.ZipFile(path) as archive:
        parts = archive.namelist()

        def head(part: str) -> bytes:
            if part not in parts:
                return b""
            with archive.open(part) as file:
                return file.read(_HEAD)

        if b"opendocument" in head("mimetype"):
            return "opendocument"
        if b"purl.oclc.org/ooxml/spreadsheetml" in head("xl/workbook.xml"):
            return "strict"
    if "xl/workbook.bin" in parts:
        return "xlsb"
    return "excel" if "[Content_Types].xml" in parts else "zip"


def _kind_of_packed(path: Path) -> str:
    """Tell R's saved objects, which are usually compressed, from other compressed files."""
    with path.open("rb") as file:
        packed = file.read(2**20)  # bzip2 gives nothing before the end of its first block.
    for unpacker in (zlib.decompressobj(zlib.MAX_WBITS | 32), bz2.BZ2Decompressor(), lzma.LZMADecompressor()):
        with contextlib.suppress(zlib.error, OSError, lzma.LZMAError):
            if kind := _by_pattern(unpacker.decompress(packed, _HEAD)):
                return kind
    return _PACKED_BY_ENDING.get(path.suffix.lower(), "compressed")

"""A folder of outputs. We choose the names of its files, so none of them may replace a file of the user's."""

import contextlib
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import eqsolve as eq

from ..sentences import Keyword, Sentence
from .safe_writing import check_target, require_closed, try_target, write_whole, writing

_START = 1024  # bytes, within which a file shows that it is ours


class OutputFolder(NamedTuple):
    """A kind of folder."""

    keyword: str  # the option that names it
    noun: str  # what each file holds
    suffixes: tuple[str, ...]
    always_written: Mapping[str, bytes]  # the files of every run, each with the start of its content
    start_of_any: bytes  # with which all our files of this kind start
    is_ours: Callable[[bytes, bytes], bool]  # tells by the start of a file, and by what would replace it

    def try_writing(self, folder: Path, inputs: Iterable[Path] = ()) -> None:
        """Try the files that every run writes. A folder that is made for that is removed again."""
        missing = [one for one in (folder, *folder.parents) if not os.path.lexists(one)]
        try:
            self._create(folder)
            for name, start in self.always_written.items():
                self._require_ours(try_target(folder / name, inputs), start)
            # The other names are known only after the analysis, so each file that we may have written must be closed.
            for path in self._files_in(folder):
                if self._may_replace(path, self.start_of_any):
                    require_closed(path)
        finally:
            for one in missing:
                with contextlib.suppress(OSError):
                    one.rmdir()

    def write(self, folder: Path, files: Mapping[str, bytes], spoken_for: Collection[Path] = ()) -> list[str]:
        """Write every file, once all the paths have passed the check.

        Return a note on the folder's other such files, if it has any. The run's inputs and further outputs, which are
        `spoken_for`, do not count.
        """
        self._create(folder)
        by_path = {check_target(folder / name): content for name, content in files.items()}
        for path, content in by_path.items():
            self._require_ours(path, content)
        for path, content in by_path.items():
            write_whole(path, content)
        known = {os.path.realpath(path) for path in (*by_path, *spoken_for)}
        others = sorted(path.name for path in self._files_in(folder) if os.path.realpath(path) not in known)
        if not others:
            return []
        return [
            f"{folder} also holds {self.noun}s that this run did not write, and that may be of another analysis: "
            f"{', '.join(others)}. Move them, or give each run its own folder."
        ]

    def _create(self, folder: Path) -> None:
        if os.path.isfile(folder):
            option = Keyword(self.keyword)
            raise eq.DataError(Sentence("{} is a file, and {} needs a folder. Choose another name.", folder, option))
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def _files_in(self, folder: Path) -> list[Path]:
        return [path for path in folder.iterdir() if path.suffix in self.suffixes and path.is_file()]

    def _may_replace(self, path: Path, content: bytes) -> bool:
        """Say whether eqsolve wrote a file, and nobody has saved it since."""
        try:
            with path.open("rb") as file:
                return self.is_ours(file.read(_START), content)
        except OSError:
            return False

    def _require_ours(self, path: Path, content: bytes) -> None:
        if not path.exists() or self._may_replace(path, content):
            return
        raise eq.DataError(
            Sentence(
                "{} is not a {} that eqsolve wrote, and {} would replace it. Move it, or choose another folder.",
                path,
                self.noun,
                Keyword(self.keyword),
            )
        )


def _has_our_header(start: bytes, table: bytes) -> bool:
    """Ours starts with a byte-order mark and quoted headings, which a spreadsheet drops when it saves the file."""
    first_cells = table.splitlines()[0].split(b",")[:2]
    return start.startswith(b",".join(first_cells))


def _names_us(start: bytes, image: bytes) -> bool:
    """Ours names eqsolve as its maker, where a drawing program that saves it names itself."""
    return b"Software\0eqsolve" in start or b"<dc:title>eqsolve</dc:title>" in start


TABLES = OutputFolder(
    keyword="csv_folder",
    noun="table",
    suffixes=(".csv",),
    always_written={
        "results.csv": '"method","estimand"'.encode("utf-8-sig"),
        "trial.csv": '"arm","patients"'.encode("utf-8-sig"),
    },
    start_of_any='"'.encode("utf-8-sig"),
    is_ours=_has_our_header,
)
FIGURES = OutputFolder(
    keyword="figures",
    noun="figure",
    suffixes=(".svg", ".png"),
    always_written={"pathways.svg": b"", "pathways.png": b""},
    start_of_any=b"",
    is_ours=_names_us,
)

"""Commands as text that can be pasted into the system's shell: PowerShell on Windows, and a POSIX shell elsewhere."""

import re
import shlex
import sys
from collections.abc import Sequence

# A flag, or a word in which PowerShell sees no list, variable or parameter of its own.
_PLAIN = re.compile(r"--[a-z-]+|[\w./\\][\w./\\:=+-]*", re.ASCII)
# PowerShell takes typographic quotes for plain ones.
_READ_WITHIN_DOUBLE_QUOTES = re.compile('[$`"“”„]')
_SINGLE_QUOTE = re.compile("['‘’‚‛]")
# Before version 7.3, PowerShell drops or garbles these on their way to a program, unless they are quoted twice.
_GARBLED = re.compile(r'|.*".*|.*\s.*\\', re.DOTALL)
_AS_IN_OLDER_VERSIONS = "$PSNativeCommandArgumentPassing = 'Legacy'"


def shell_command(lines: Sequence[Sequence[str]]) -> str:
    """Write a command, given the words of each of its lines. On Windows it is one line."""
    if sys.platform != "win32":
        return " \\\n    ".join(map(shell_words, lines))
    words = [word for line in lines for word in line]
    if not any(map(_GARBLED.fullmatch, words)):
        return shell_words(words)
    protected = [_for_the_program(word) if _GARBLED.fullmatch(word) else word for word in words]
    return f"& {{ {_AS_IN_OLDER_VERSIONS}; {shell_words(protected)} }}"


def shell_words(words: Sequence[str]) -> str:
    """Write words so that the shell reads each as it is."""
    return " ".join(map(_for_powershell if sys.platform == "win32" else shlex.quote, words))


def _for_powershell(word: str) -> str:
    if _PLAIN.fullmatch(word):
        return word
    if _READ_WITHIN_DOUBLE_QUOTES.search(word):
        return "'" + _SINGLE_QUOTE.sub(r"\g<0>\g<0>", word) + "'"
    return f'"{word}"'


def _for_the_program(word: str) -> str:
    """Quote a word as a program of Windows reads it: each quote is doubled, and so are the backslashes before one."""
    escaped = re.sub(r'"|\\+(?="|\Z)', r"\g<0>\g<0>", word)
    return f'"{escaped}"'

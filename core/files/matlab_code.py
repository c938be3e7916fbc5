"""Splitting MATLAB code into statements and cells, without running any of it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<comment>[%#].*)|(?P<continued>\.\.\..*\n?)
    |(?P<text>(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")
    |(?P<open>[(\[{])|(?P<close>[)\]}])|(?P<end>[;,\n])""",
    re.VERBOSE,
)
_BLOCK_COMMENT_MARK = re.compile(r"\s*[%#]([{}])\s*")


class BadLine(ValueError):
    """A fault at a known line of the code."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"line {line}: {message}")


class Statement(NamedTuple):
    """Code from `line` on, with texts emptied. A continued line ends in a vertical tab."""

    line: int
    code: str

    def line_at(self, position: int) -> int:
        return self.line + len(re.findall(r"[\n\v]", self.code[:position]))


def statements(text: str) -> Iterator[Statement]:
    text = _without_block_comments(text) + "\n"
    pieces: list[str] = []
    line, depth, position = 1, 0, 0
    for token in _TOKEN.finditer(text):
        group = token.lastgroup or ""
        depth += (group == "open") - (group == "close")
        pieces.append(text[position : token.start()])
        position = token.end()
        if group != "end" or depth > 0:
            pieces.append({"comment": "", "continued": " \v", "text": "''"}.get(group, token[0]))
            continue
        whole = Statement(line, "".join(pieces))
        if code := whole.code.strip():
            yield Statement(whole.line_at(whole.code.index(code[0])), code)
        line, depth, pieces = whole.line_at(len(whole.code)) + (token[0] == "\n"), 0, []
    if "".join(pieces).strip():
        raise BadLine(line, "a bracket is never closed")


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        mark = _BLOCK_COMMENT_MARK.fullmatch(line)
        if mark:
            depth = max(0, depth + (1 if mark[1] == "{" else -1))
        lines.append("" if mark or depth else line)
    return "\n".join(lines)


def split_outside_brackets(code: str, separator: str) -> list[str]:
    parts, depth, start = [], 0, 0
    for token in re.finditer(rf"([(\[{{])|([)\]}}])|{separator}", code):
        depth += bool(token[1]) - bool(token[2])
        if not (depth or token[1] or token[2]):
            parts.append(code[start : token.start()])
            start = token.end()
    return [*parts, code[start:]]


def cells_of(row: str) -> list[str]:
    """Split a row of a matrix. As in MATLAB, "1 -2" is two cells, and "1 - 2" one."""
    row = " ".join(row.split()).strip(" ,")
    if re.search(r"[*/^(\[{:]|[+-] ", row):
        joined = re.sub(r" ?(\.?[*/^]|:|[+-] ) ?", lambda match: match[1].strip(), row)
        return split_outside_brackets(joined, " ?, ?| ")
    return re.split(" ?, ?| ", row)

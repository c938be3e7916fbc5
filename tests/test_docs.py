"""Run the docs as a reader would: each page's snippets in order, in a folder of their own."""

import importlib.util
import io
import re
import shlex
import shutil
import sys
from collections import defaultdict
from decimal import Decimal

import pytest
from helpers import ROOT, run, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?:<!-- (not run|needs|file): ([^\n]*) -->\n)?```(python|sh|toml)\n(.*?)```", re.DOTALL
)
LONG_RUN = re.compile(r"\bsweep\(|^lqrnet (sweep|benchmark) ", re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
WORD = re.compile(rf"{NUMBER.pattern}|\w+|\S")


def text_of(page):
    return page.read_text(encoding="utf-8")


def first_long_run(page):
    """Return where the first block starts that runs a sweep or a suite, or None."""
    blocks = (block for block in BLOCK.finditer(text_of(page)) if block[1] != "not run")
    return next((block.start() for block in blocks if LONG_RUN.search(block[4])), None)


def reads_as(output, shown):
    """Say whether `output` is `shown`, apart from spacing and from digits that are not shown."""

    def agree(word, expected):
        if not (NUMBER.fullmatch(word) and NUMBER.fullmatch(expected)):
            return word == expected
        last_digit = Decimal(10) ** Decimal(expected).as_tuple().exponent
        return abs(Decimal(word) - Decimal(expected)) <= last_digit / 2

    words, expected = WORD.findall(output), WORD.findall(shown)
    return len(words) == len(expected) and all(map(agree, words, expected))


def run_page(page, folder, end=None):
    """Run the blocks, and hold each call of a `print(...)  # prints: TEXT` to its text."""
    text, promised, printed = text_of(page)[:end], {}, defaultdict(list)

    def recording_print(*values, **options):
        print(*values, **options | {"file": (output := io.StringIO())})
        printed[sys._getframe(1).f_lineno].append(output.getvalue())
        print(*values, **options)

    names = {"print": recording_print}
    for block in BLOCK.finditer(text):
        mark, module, language, code = block.groups()
        skipped = mark == "not run" or (mark == "needs" and not importlib.util.find_spec(module))
        code_in_place = "\n" * text.count("\n", 0, block.start(4)) + code  # on the page's lines
        if language == "python" and not skipped:
            for number, line in enumerate(code_in_place.split("\n"), 1):
                if promise := re.search(r"# prints:(.*)", line):
                    promised[number] = promise[1].strip()
        if mark == "file":
            (folder / module).write_text(code, encoding="utf-8")
        elif language == "python":
            compiled = compile(code_in_place, page, "exec")
            if not skipped:
                exec(compiled, names)
        elif language == "sh" and not skipped:
            for line in re.findall(r"^lqrnet (.*)", code, re.MULTILINE):
                done = run(*shlex.split(line, comments=True), cwd=folder)
                assert done.returncode == 0, done.stderr

    faults = [
        f"{page.name}:{number} prints {output.strip()!r}, not {shown!r}"
        if output
        else f"{page.name}:{number} has no one-line print that was called"
        for number, shown in promised.items()
        for output in printed[number] or [""]
        if not (output and reads_as(output, shown))
    ]
    assert not faults, "\n".join(faults)


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [page if first_long_run(page) is None else slow(page) for page in PAGES],
    ids=lambda page: page.stem,
)
def test_snippets_run(page, readers_folder):
    run_page(page, readers_folder)


@pytest.mark.parametrize("page", list(filter(first_long_run, PAGES)), ids=lambda page: page.stem)
def test_snippets_before_a_long_run(page, readers_folder):
    run_page(page, readers_folder, first_long_run(page))


def run_snippet(code, folder):
    page = folder / "page.md"
    page.write_text(f"```python\nprint(0)\n```\n\n```python\n{code}\n```\n", encoding="utf-8")
    run_page(page, folder)


@pytest.mark.parametrize(
    "code",
    [
        "print(1.1861, 1.1711, True)  # prints: 1.19 1.171 True",
        "print('gap 1.0, with 191.7 bits')  # prints: gap 1.00, with 192 bits",
        "print('[[ 0.5  -0.254]\\n [ 1.    0.   ]]')  # prints: [[0.50 -0.25] [1 0]]",
        "print(0.0000312, -1e-9, float('inf'))  # prints: 3.1e-5 0.00 inf",
        "print(1.5)  # about 2.5",
    ],
)
def test_a_right_figure_passes(code, tmp_path):
    run_snippet(code, tmp_path)


@pytest.mark.parametrize(
    "code",
    [
        "print(1.1861)  # prints: 1.18",
        "print(1.1861)  # prints: 1.190",
        "print(-1.19)  # prints: 1.19",
        "print(3.1e-5)  # prints: 3.2e-5",
        "print(float('nan'))  # prints: 1.19",
        "print(1.19, 1.17)  # prints: 1.19",
        "print('gap', 1.19)  # prints: ratio 1.19",
        "for k in (1, 2): print(k)  # prints: 1",
        "if False: print(1)  # prints: 1",
        "ratio = 1.19  # prints: 1.19",
    ],
)
def test_a_wrong_or_unprinted_figure_fails(code, tmp_path):
    with pytest.raises(AssertionError, match="page.md:6 "):
        run_snippet(code, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            # As GitHub does, drop the punctuation.
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]

"""Matrix Market files. SciPy reads them, after checks for what it would misread."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from lqrnet.files import binary
from lqrnet.files.text import prefixed
from lqrnet.support.arrays import Matrix

_BANNER = re.compile(r"\s*%+MatrixMarket[ \t]+(.*)", re.IGNORECASE)
_WHOLE, _REAL = r"-?\d+", r"-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_VALUES = {"real": [_REAL], "double": [_REAL], "integer": [_WHOLE], "pattern": []}
_VALUES["unsigned-integer"] = [r"\d+"]  # SciPy's own


def is_matrix_market(text: str) -> bool:
    return bool(_BANNER.match(text))


def matrix_market(path: Path, text: str) -> Matrix:
    from scipy.io import mmread

    banner = _BANNER.match(text)
    words = banner[1].lower().split() if banner else []
    if len(words) != 4 or words[2] not in _VALUES:
        raise ValueError(
            f"{path}: the first line must declare a real matrix, such as "
            f"'%%MatrixMarket matrix coordinate real general'"
        )
    listed, symmetric = words[1] == "coordinate", words[3] != "general"
    lines = _checked_lines(path, text, 2 + listed, [r"\d+"] * 2 * listed + _VALUES[words[2]])
    with prefixed(f"{path}: cannot be read as Matrix Market", Exception):
        sizes = [int(size) for size in lines[0].split()]
        if not 1 <= min(sizes[:2]) <= max(sizes[:2]) <= binary.MAX_SIDE:
            raise ValueError(f"it must have from 1 to {binary.MAX_SIDE:,} rows and columns")
        if symmetric and sizes[0] != sizes[1]:
            raise ValueError(f"a {words[3]} matrix must be square")
        count = sizes[2] if listed else sizes[0] * sizes[1]
        if symmetric and not listed:
            count = (count + (-sizes[0] if words[3] == "skew-symmetric" else sizes[0])) // 2
        if count != len(lines) - 1:
            raise ValueError(f"it announces {count:,} entries, but has {len(lines) - 1:,}")
        clean = "\n".join([f"%%MatrixMarket {' '.join(words)}", *lines, ""])
        matrix = mmread(io.BytesIO(clean.encode()), spmatrix=False)
    if sparse.issparse(matrix) and np.unique(matrix.coords, axis=1).shape[1] < matrix.nnz:
        raise ValueError(
            f"{path}: an entry is listed twice, and may be meant as a sum or not"
            + (". A symmetric matrix lists only one triangle" if symmetric else "")
        )
    return matrix


def _checked_lines(path: Path, text: str, sizes: int, entry: list[str]) -> list[str]:
    """Return the line of sizes and the entries. SciPy reads '0,5' as 0, and drops extra cells."""
    lines: list[str] = []
    patterns = [re.compile(" ".join(cells), re.ASCII) for cells in ([r"\d+"] * sizes, entry)]
    for number, line in enumerate(text.lower().split("\n"), 1):
        cells = [cell.removeprefix("+") for cell in line.partition("%")[0].split()]
        if not cells:
            continue
        clean = " ".join(cells).replace("d", "e")
        if not patterns[bool(lines)].fullmatch(clean):
            raise ValueError(
                f"{path}, line {number}: {line[:40]!r} is not "
                f"{'an entry' if lines else 'the size'} of the matrix that the first line declares"
            )
        lines.append(clean)
    if not lines:
        raise ValueError(f"{path}: the file holds no numbers")
    return lines

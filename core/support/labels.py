"""Showing a user's text in a figure."""

import unicodedata

#: Matplotlib leaves a label that starts with "_" out of the legend, unless this comes first.
_NO_WIDTH = "\u200b"
#: Control characters, lone surrogates and unassigned code points, which XML may forbid.
_UNDRAWABLE = ("Cc", "Cs", "Cn")


def literal(text: str) -> str:
    """Return what makes Matplotlib draw `text` as it is, with escapes for what has no shape."""
    shown = "".join(ascii(c)[1:-1] if unicodedata.category(c) in _UNDRAWABLE else c for c in text)
    return _NO_WIDTH * shown.startswith("_") + shown.replace("$", r"\$")


def as_drawn(label: str) -> str:
    """Return the text that the reader of a `literal` label sees."""
    return label.replace(_NO_WIDTH, "").replace(r"\$", "$")

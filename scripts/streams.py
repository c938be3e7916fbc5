"""Standard streams on which a command can rely, however it was started."""

import io
import os
import sys
from typing import Any, TextIO


def mend_streams() -> None:
    """Let output that nobody reads go nowhere, so that the command still writes its files."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:  # the next file to be opened would get this number, and the output
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    sys.stdout = _mended(sys.stdout, sys.__stdout__, 1)
    sys.stderr = _mended(sys.stderr, sys.__stderr__, 2)


def _mended(stream: TextIO | None, original: TextIO | None, descriptor: int) -> TextIO:
    errors = "backslashreplace"  # its encoding may lack Greek letters
    if stream is None or (stream is original and not stream.isatty()):
        if stream:
            stream.flush()
        buffer = io.BufferedWriter(_Outlet(descriptor, "w", closefd=False))
        encoding = stream.encoding if stream else "utf-8"
        return io.TextIOWrapper(buffer, encoding, errors, line_buffering=True)
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=errors)
    return stream


class _Outlet(io.FileIO):
    """Drops all that follows a failure. A reader that has left, as `head` does, is no error."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self.fileno())
            os.close(nowhere)
            if not isinstance(error, BrokenPipeError):
                raise
            return len(data)

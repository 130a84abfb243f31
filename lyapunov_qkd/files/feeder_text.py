"""The text of a feeder file."""

import re
from pathlib import Path

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.text import decode, read_bytes

MAX_FEEDER_BYTES = 256 * 2**20
_STRAY_SHARE = 0.05  # more NUL bytes than this, and the file is binary or in UTF-16


def read_feeder_text(path: Path) -> str:
    """The file's text, in whatever encoding it was saved, without stray NUL bytes."""
    data = read_bytes(path, MAX_FEEDER_BYTES)
    try:
        return decode(data, str(path)).text
    except InputError:
        # Programs that write fixed-width fields pad them with NUL up to the end of the line.
        inside_lines = re.sub(rb"\0+(?=[\r\n]|\Z)", b"", data).count(0)
        if inside_lines > _STRAY_SHARE * len(data):
            raise
    return decode(data.replace(b"\0", b""), str(path)).text

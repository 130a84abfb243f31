"""From a file's bytes to its text."""

import codecs
import math
import re
from pathlib import Path

import charset_normalizer

from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files import limits

_ALTERNATE_NULS = re.compile(rb"[^\0]\0[^\0]\0[^\0]")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8, be it a whole file or a line that another program added."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lqkd-cp1252", _as_cp1252)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The whole file, unless it is past the limit."""
    try:
        if (size := path.stat().st_size) <= limit_bytes:
            with path.open("rb") as stream:
                size = len(data := stream.read(size or limit_bytes + 1))  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        mend = "name a file in this folder" if path.is_dir() else "is it protected, or in use?"
        raise InputError(f"{path}: cannot be read ({error.strerror}); {mend}") from None
    if size > limit_bytes:
        raise TooLargeError(f"{path}: larger than the limit of {limit_bytes // 2**20} MiB; cut it")
    return data


def decode(
    data: bytes, source: str, encoding: str | None = None, padded: bool = False
) -> tuple[str, bool]:
    """The text with bare line feeds, and whether its code page is only assumed to be Windows-1252.

    `encoding` serves a file with no byte-order mark. A `padded` file may have NULs anywhere.
    """
    # Left to choose freely, the library reads a short file as Chinese in UTF-16, and °C as Â°C.
    wide = _ALTERNATE_NULS.search(data, 0, 4096)
    usual = ["utf_16_le", "utf_16_be"] if wide else ["utf_8", "cp1252"]
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=["utf_16", "utf_32", *usual], threshold=math.inf
    )
    match = next((m for m in matches if m.encoding == "utf_8"), matches.best())
    found = match.encoding if match else "cp1252"  # which lacks five bytes of other code pages
    told = None if match and match.bom else encoding
    errors = "strict" if told else "lqkd-cp1252"
    try:
        text = data.decode(told or found.replace("cp1252", "utf_8"), errors)
    except UnicodeError:
        raise InputError(f"{source}: not {told} text; save it as UTF-8") from None
    # Loggers leave padding at the end, DOS leaves Ctrl-Z, and joined files repeat the mark.
    text = text.replace("\0", "") if padded else text
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: binary data, not text; save it as UTF-8 text")
    return text, not told and found == "cp1252"


def read_feeder_text(path: Path) -> str:
    """The text of a feeder file. Programs that write fixed-width fields pad them with NUL."""
    return decode(read_bytes(path, limits.MAX_FEEDER_BYTES), str(path), padded=True)[0]

"""Numbers with either decimal mark and any of the usual thousands separators."""

import numpy as np

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.files.cells import Texts, matches, replaced

_SPACERS = " '_\u2019\xa0\u2009\u202f"
_OTHER_MARK = {".": ",", ",": "."}


def readable(texts: Texts, decimal: str) -> BoolArray:
    """Which cells are numbers if `decimal` is the decimal mark."""
    group = f"[{_OTHER_MARK[decimal]}{_SPACERS}]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    if decimal == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Indian grouping, as in 12,34,567
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return matches(texts, f"^[-+\u2212]?{digits}(?:[eE][-+]?\\d{{1,3}})?$")


def proven_marks(texts: Texts) -> set[str]:
    """The decimal marks of cells that can be read in only one way."""
    point, comma = readable(texts, "."), readable(texts, ",")
    only = {".": point & ~comma, ",": comma & ~point & matches(texts, ",")}  # unlike 10.100.100.200
    return {mark for mark, cells in only.items() if cells.any()}


def plain(texts: Texts, decimal: str) -> Texts:
    """Readable numbers, respelled with a point and no separators."""
    texts = replaced(texts, f"[+{_OTHER_MARK[decimal]}{_SPACERS}]")
    return replaced(replaced(texts, "\u2212", "-"), ",", ".")


def as_multiples(plain_texts: Texts, factor: int) -> IntArray:
    """Plain numbers times `factor`, to the nearest integer; the products must fit 63 bits.

    Whole and fractional digits are read apart: a float would lose the end of an epoch time.
    """
    values = plain_texts.cast("float64").to_numpy()
    whole = np.trunc(values).astype(np.int64)
    fraction = values - whole
    long = (np.abs(values) * factor > 2**50) & matches(plain_texts, r"^-?\d+\.?\d*$")
    whole[long] = replaced(plain_texts.filter(long), r"\..*").cast("int64")
    fraction[long] = replaced(plain_texts.filter(long), r"^(-?)\d+", r"\10").cast("float64")
    return np.asarray(whole * factor + np.rint(fraction * factor).astype(np.int64))

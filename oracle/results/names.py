"""The kinds of oracle. A new one is a folder `oracle/NAME/` with a `kind.py`, and its name here."""

from typing import Literal, get_args

CertifiedKind = Literal["fluid", "static", "exact", "hindsight"]
KindName = Literal[CertifiedKind, "causal"]
KIND_NAMES: tuple[KindName, ...] = get_args(KindName)

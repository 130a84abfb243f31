"""`links: {file: ...}` as a list of links, and names of nodes that are likely one name."""

import copy
import os
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.formats import TopologyFormat
from lyapunov_qkd.files.reporting import warn
from lyapunov_qkd.scenario.components import KeyStore, Link
from lyapunov_qkd.scenario.messages import describe, problems_of


def listed_links(links: Any) -> Any:
    """Each link has what the file gives it, and else the keys of a store that stand beside `file`.

    Anything but such a mapping is returned as it is.
    """
    if not (isinstance(links, Mapping) and isinstance(links.get("file"), str | os.PathLike)):
        return links
    from lyapunov_qkd.files.topology import FIBRE_FIELDS, read_links  # which loads pyarrow

    usual = {key: value for key, value in links.items() if key in KeyStore.model_fields}
    settings = {key: value for key, value in links.items() if key not in usual}
    try:
        source = TopologyFormat.model_validate(settings)
    except ValidationError as error:
        path, problem = problems_of(error, TopologyFormat, settings)[0]
        raise InputError(describe(("links", *path), problem, {"links": settings})) from None
    supply: Any = usual.setdefault("supply", {"kind": "constant"})
    fibre: Any = supply.get("fibre") if isinstance(supply, Mapping) else None
    listed = []
    for row in read_links(source, isinstance(fibre, Mapping)):
        own = {field: row.pop(field) for field in FIBRE_FIELDS if field in row}
        if "rate_bps" in row and isinstance(supply, Mapping):  # what is stated beats a formula
            row["supply"] = {**supply, "fibre": None, "rate_bps": row.pop("rate_bps")}
        elif "loss_db" in own:  # which holds the connectors too
            system = {key: value for key, value in fibre.items() if key not in FIBRE_FIELDS}
            row["supply"] = supply | {"fibre": system | {"loss_db": own["loss_db"]}}
        elif own:
            row["supply"] = supply | {"fibre": fibre | {"loss_db": None} | own}
        listed.append(copy.deepcopy(usual | row))
    return listed


def check_node_names(links: Iterable[Link] | None, source: str, stored: bool = False) -> None:
    """Refuse names that differ only in case or spacing. A `stored` scenario keeps opening."""
    first: dict[str, str] = {}
    for link in links or ():
        for node in link.between:
            letters = "".join(unicodedata.normalize("NFKC", node).casefold().split())
            if (other := first.setdefault(letters, node)) != node:
                problem = (
                    f"{source}: links.{link.name}.between: the nodes {other!r} and {node!r} differ "
                    "only in case or spacing; spell them alike if they are one node, or else "
                    "rename one"
                )
                if not stored:
                    raise InputError(problem)
                warn(problem)
                return

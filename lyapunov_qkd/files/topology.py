"""A network's links from a GML or GraphML file, or from a table with a row for each."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.formats import TopologyFormat
from lyapunov_qkd.files.reporting import Place, as_yaml, quoted, warn
from lyapunov_qkd.files.table import read_table
from lyapunov_qkd.files.text import decode, read_bytes
from lyapunov_qkd.files.units import split_header

_KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344}
_OF_A_FIBRE = "(?:(?:fib(?:re|er)|link|channel|total) )?"
_LOSS = f"{_OF_A_FIBRE}(?:loss|attenuation)"
# By field: the header's words, and the dimension of the unit that it must state besides.
_HEADERS = {
    "from": ("(?:from|source|src|start|alice)(?: node| site)?|(?:node|site) ?[a1]|a|u", None),
    "to": (
        "(?:to|target|dst|destination|end|bob)(?: node| site)?|(?:node|site) ?[b2]|b|v",
        None,
    ),
    "name": ("(?:link )?name|link", None),
    "length_km": (rf"{_OF_A_FIBRE}(?:len(?:gth)?|dist(?:ance)?)(?: \w+)*|km", "km"),
    "loss_db": (f"{_LOSS}(?: in)?(?: db)*", "db"),
    "db_per_km": (f"(?:{_LOSS} )?(?:in )?db(?: per)? km", None),
    "rate_bps": ("(?:secret |secure )?(?:key )?rate|skr", "bit/s"),
    "capacity_bits": ("(?:store )?capacity|store", "bit"),
    "initial_bits": ("initial", "bit"),
    "reserve_bits": ("reserve", "bit"),
    "key_size_bits": ("key size", "bit"),
    "lifetime_s": ("(?:key )?lifetime", "s"),
}
FIBRE_FIELDS = "length_km", "loss_db", "db_per_km"
_NAMES = "from", "to", "name"


class _Edges(NamedTuple):
    """The columns of a table, or the attributes of a graph's edges."""

    place: Place
    headers: list[str]
    texts: Callable[[str], list[str]]
    numbers: Callable[[str], FloatArray]  # NaN where there is none
    is_directed: bool


def read_links(source: TopologyFormat, has_fibre: bool) -> list[dict[str, Any]]:
    """Each link's `between` and `name`, and the fields that the file gives it, in their units."""
    is_graph = source.file.suffix.lower() in (".gml", ".graphml", ".xml")
    edges = _graph_edges(source) if is_graph else _table_edges(source)
    found = _recognised(edges, source.columns, has_fibre)
    if not is_graph and (unused := [h for h in edges.headers if h not in dict(found.values())]):
        edges.place.warn(f"not used: {listing([*map(quoted, unused)])}; `columns` can name them")
    columns = {
        field: edges.texts(header) if field in _NAMES else _in_units(edges.numbers(header) * size)
        for field, (header, size) in found.items()
    }
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    filled = [{k: v for k, v in row.items() if v not in ("", None)} for row in rows]
    return list(_named(filled, edges, source.both_directions))


def _in_units(values: FloatArray) -> list[float | None]:
    """Rounded, so that 1.1 Mbit is a whole number of bits."""
    return [None if np.isnan(value) else float(f"{value:.15g}") for value in values]


def _recognised(
    edges: _Edges, renamed: Mapping[str, str], has_fibre: bool
) -> dict[str, tuple[str, float]]:
    """By field, the header and the size of its unit. A stated column takes its field alone."""
    place, has = edges.place, f"the file has {listing([*map(quoted, edges.headers)], 30)}"
    stated = {_meaning(new)[0]: (new, old) for new, old in renamed.items()}
    for field, (new, old) in stated.items():
        if field is None:
            raise place.error(f"`columns` has {new!r}; choose from {', '.join(_HEADERS)}")
        if old not in edges.headers:
            raise place.error(f"`columns.{new}` is {quoted(old)}, but {has}")
    others = [
        h for h in edges.headers if h not in renamed.values() and _meaning(h)[0] not in stated
    ]
    found: dict[str, tuple[str, float]] = {}
    for new, old in (*stated.values(), *((header, header) for header in others)):
        field, size = _meaning(new)
        if field is None or (field in FIBRE_FIELDS and not has_fibre):
            continue
        setting = f"`columns: {{{field}: {as_yaml(old)}}}`"
        if field in found:
            both = f"{quoted(found[field][0])} and {quoted(old)}"
            raise place.error(f"{both} could each be {field}; choose, as in {setting}")
        if size is not None:
            found[field] = old, size
        elif field != "capacity_bits":  # a bare `capacity` is a data link's
            raise place.error(f"{quoted(old)} states no unit; give it one, as in {setting}")
    if not found.keys() >= {"from", "to"}:
        mend = "name them, as in `columns: {from: Here, to: There}`"
        raise place.error(f"no columns of the two nodes were found, and {has}; {mend}")
    return found


def _meaning(header: str) -> tuple[str | None, float | None]:
    name, unit = split_header(header)
    for field, (words, dimension) in _HEADERS.items():
        if re.fullmatch(words, name):
            sizes = {"km": _KM.get(name.split()[-1]), "db": 1.0 if name.endswith("db") else None}
            sizes |= {unit.dimension: unit.factor} if unit else {}
            return field, sizes.get(dimension) if dimension else 1.0
    return None, None


def _named(rows: list[dict[str, Any]], edges: _Edges, both: str | None) -> Iterator[dict[str, Any]]:
    """Links that join the same nodes are numbered, as in `A-B` and `A-B-2`."""
    kept, unmatched = Counter[frozenset[str]](), Counter[tuple[str, str]]()
    for number, row in enumerate(rows, start=1):
        a, b = row.pop("from", ""), row.pop("to", "")
        if not (a and b):
            raise edges.place.error(f"link {number} lacks one of its two nodes")
        if a == b:
            edges.place.warn(f"a link from {quoted(a)} to itself is left out")
            continue
        if edges.is_directed and unmatched[b, a] and both != "two":
            if both is None:
                raise edges.place.error(
                    f"{quoted(b)} and {quoted(a)} are joined in both directions; "
                    "set `both_directions: one` if that is one link, or `two`"
                )
            unmatched[b, a] -= 1
            continue
        unmatched[a, b] += 1
        kept[frozenset((a, b))] += 1
        copy = kept[frozenset((a, b))]
        yield {"between": [a, b], "name": f"{a}-{b}" + f"-{copy}" * (copy > 1)} | row


def _table_edges(source: TopologyFormat) -> _Edges:
    table = read_table(source)
    columns = {column.header or str(column.position): column for column in table.columns}
    return _Edges(
        table,
        [column.header or str(column.position) for column in table.columns],  # with any twice
        lambda header: table.texts(columns[header]),
        lambda header: table.numbers(columns[header]),
        is_directed=True,
    )


def _graph_edges(source: TopologyFormat) -> _Edges:
    place = Place(str(source.file), warn, asks=True)
    data = read_bytes(source.file, limits.MAX_TABLE_BYTES)
    try:
        if source.file.suffix.lower() == ".gml":
            text = decode(data, place.source, source.encoding)[0]
            # Many files list two nodes' links twice and do not declare it, which networkx refuses.
            text = re.sub(r"(?m)^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
            graph = nx.parse_gml(text, label=None)
        else:
            graph = nx.parse_graphml(data, force_multigraph=True)
    except (nx.NetworkXError, ParseError, ValueError, LookupError, AttributeError) as error:
        raise place.error(f"cannot be read as a graph: {error}") from None
    labels = {n: str(of.get("label") or of.get("name") or n) for n, of in graph.nodes(data=True)}
    shared = Counter(labels.values())
    names = {n: f"{label} ({n})" if shared[label] > 1 else label for n, label in labels.items()}
    usual = graph.graph.get("edge_default", {})
    rows = [
        {key: value for key, value in (usual | of).items() if _meaning(key)[0] not in _NAMES}
        | {"from": names[a], "to": names[b]}
        for a, b, of in graph.edges(data=True)
    ]

    def numbers(header: str) -> FloatArray:
        try:
            return np.array([float(row.get(header, "nan")) for row in rows])
        except (TypeError, ValueError) as error:
            raise place.error(f"{quoted(header)} must be a number: {error}") from None

    if not rows:
        raise place.error("the graph has no edges")
    headers = list(dict.fromkeys(key for row in rows for key in row))
    return _Edges(
        place, headers, lambda h: [str(r.get(h, "")) for r in rows], numbers, graph.is_directed()
    )

"""A network's links from a GML or GraphML file, or from a table with a row for each."""

import re
from collections import Counter, defaultdict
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

_KM = {"km|kilomet(?:re|er)s?": 1, "m|met(?:re|er)s?": 1e-3, "mi|miles?": 1.609344, "ft": 3.048e-4}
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
    unused = [header for header in edges.headers if header not in dict(found.values())]
    if unused and not (is_graph and found.keys() - _NAMES):  # a graph has many for its drawing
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
        if size := _size(old, field) or size:  # the file's own unit goes before the field's
            found[field] = old, size
        elif field in stated or field != "capacity_bits":  # a bare `capacity` is a data link's
            raise place.error(f"{quoted(old)} states no unit; give it one, as in {setting}")
    if not found.keys() >= {"from", "to"}:
        mend = "name them, as in `columns: {from: Here, to: There}`"
        raise place.error(f"no columns of the two nodes were found, and {has}; {mend}")
    return found


def _meaning(header: str) -> tuple[str | None, float | None]:
    name = split_header(header)[0]
    field = next((f for f, (words, _) in _HEADERS.items() if re.fullmatch(words, name)), None)
    return field, _size(header, field) if field else None


def _size(header: str, field: str) -> float | None:
    """Of the unit that the header states, in the field's own."""
    (name, unit), dimension = split_header(header), _HEADERS[field][1]
    km = next((n for words, n in _KM.items() if re.search(rf"(?<!0 )\b(?:{words})$", name)), None)
    sizes = {None: 1.0, "km": km, "db": 1.0 if name.endswith("db") else None}
    return unit.factor if unit and unit.dimension == dimension else sizes.get(dimension)


def _named(rows: list[dict[str, Any]], edges: _Edges, both: str | None) -> Iterator[dict[str, Any]]:
    """Links that join the same nodes are numbered, as in `A-B` and `A-B-2`."""
    kept, unmatched = Counter[frozenset[str]](), defaultdict[tuple[str, str], list[Any]](list)
    for number, row in enumerate(rows, start=1):
        a, b = row.pop("from", ""), row.pop("to", "")
        if not (a and b):
            raise edges.place.error(f"link {number} lacks one of its two nodes")
        if a == b:
            edges.place.warn(f"a link from {quoted(a)} to itself is left out")
            continue
        values = {field: value for field, value in row.items() if field != "name"}
        if edges.is_directed and unmatched[b, a] and both != "two":
            if both is None or values not in unmatched[b, a]:
                raise edges.place.error(
                    f"{quoted(b)} and {quoted(a)} are joined in both directions; set "
                    "`both_directions: two`, or `one` if that is one link and its values agree"
                )
            unmatched[b, a].remove(values)
            continue
        unmatched[a, b].append(values)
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
            # It also reads 5e+04 as 5, for want of a point.
            text = re.sub(r"(?<=\s)([-+]?\d+)([eE][-+]?\d+)(?=[\s\]])", r"\1.0\2", text)
            graph = nx.parse_gml(text, label=None)
        else:
            graph = nx.parse_graphml(data, force_multigraph=True)
    except (nx.NetworkXError, ParseError, ValueError, LookupError, AttributeError) as error:
        raise place.error(f"cannot be read as a graph: {error}") from None
    labels = {
        n: str(of.get("label", of.get("name", ""))) or str(n) for n, of in graph.nodes.items()
    }
    shared = Counter(labels.values())
    names = {n: f"{label} ({n})" if shared[label] > 1 else label for n, label in labels.items()}
    usual = graph.graph.get("edge_default", {})
    # Where every edge stands twice, the file may list both directions without saying so.
    arcs = list(graph.edges(data=True))
    alike = [(a, b, of | {"id": None}) for a, b, of in arcs]
    doubled = alike[::2] == alike[1::2]
    if doubled and not graph.is_directed():
        arcs[1::2] = [(b, a, of) for a, b, of in arcs[1::2]]
    rows = [
        {key: value for key, value in (usual | of).items() if _meaning(key)[0] not in _NAMES}
        | {"from": names[a], "to": names[b]}
        for a, b, of in arcs
    ]

    def numbers(header: str) -> FloatArray:
        try:
            return np.array([float(str(row.get(header, "")) or "nan") for row in rows])
        except ValueError as error:
            raise place.error(f"{quoted(header)} must be a number: {error}") from None

    if not rows:
        raise place.error("the graph has no edges")
    headers = list(dict.fromkeys(key for row in rows for key in row))
    directed = doubled or graph.is_directed()
    return _Edges(place, headers, lambda h: [str(r.get(h, "")) for r in rows], numbers, directed)

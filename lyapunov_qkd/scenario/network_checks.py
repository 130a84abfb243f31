"""Checks of a scenario's links, nodes and routes."""

from collections.abc import Sequence

from lyapunov_qkd import limits
from lyapunov_qkd.scenario.checks import FieldError, FieldPath, require
from lyapunov_qkd.scenario.components import KeyStore, Link, MessageClass
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.process import Frame
from lyapunov_qkd.scenario.routes import Ends, routes_between


def check_links(keys: KeyStore | None, links: Sequence[Link] | None) -> None:
    require(
        keys is not None or links is not None,
        ("keys",),
        "missing; add it (The key store and its supply), or `links` for a network",
    )
    require(
        keys is None or links is None,
        ("keys",),
        "both `keys` and `links` are given; keep `keys` for one link, or move it into `links`. "
        "To change a link, set links.NAME.KEY, or links.*.KEY for all",
    )
    names: set[str] = set()
    for index, link in enumerate(links or ()):
        require(
            link.between[0] != link.between[1],
            ("links", index, "between"),
            "a link cannot join a node to itself; name two different nodes",
        )
        require(
            link.name not in names,
            ("links", index, "name"),
            f"an earlier link is named {link.name!r} too; give one of them its own `name`",
        )
        names.add(link.name)


def check_routes(
    links: Sequence[Link] | None,
    classes: Sequence[MessageClass],
    hub: str | None,
    sites: Sequence[str] | None,
    frame: Frame,
    max_routes: int,
) -> None:
    """`classes` are as written, before any becomes flows."""
    if links is None:
        given: list[FieldPath] = [(k,) for k, v in {"hub": hub, "sites": sites}.items() if v]
        given += [
            ("classes", index, "between" if c.between else "site")
            for index, c in enumerate(classes)
            if c.between or c.site
        ]
        if given:
            raise FieldError(given[0], "nodes need `links` in place of `keys`; or remove this")
        return
    all_ends = tuple(link.between for link in links)
    _check_sites(all_ends, hub, sites, frame)
    flows = hops = 0
    for index, spec in enumerate(classes):
        for ends in _ends_of(spec, ("classes", index), all_ends, hub, sites):
            flows += 1
            require(
                flows <= limits.MAX_CLASSES,
                ("sites",),
                f"the classes make over {limits.MAX_CLASSES:,} flows; use fewer sites or classes",
            )
            hops += sum(len(route.links) for route in routes_between(all_ends, ends, max_routes))
            require(
                hops <= limits.MAX_HOPS,
                ("max_routes",),
                f"the routes have over {limits.MAX_HOPS:,} hops in all; lower max_routes",
            )


def _check_sites(
    links: tuple[Ends, ...], hub: str | None, sites: Sequence[str] | None, frame: Frame
) -> None:
    if hub is None or sites is None:
        lacking = "hub" if hub is None else "sites"
        require(hub is sites, (lacking,), "missing; `hub` and `sites` go together")
        return
    _check_node(hub, ("hub",), links)
    require(
        len(sites) == frame.clusters,
        ("sites",),
        f"give one node for each of the {frame.clusters} clusters, or set clusters: {len(sites)}",
    )
    require(
        frame.terminals >= frame.clusters,
        ("terminals",),
        f"too few for each of the {frame.clusters} clusters to have one; raise it",
    )
    for index, site in enumerate(sites):
        _check_ends((hub, site), ("sites", index), links)


def _ends_of(
    spec: MessageClass,
    path: FieldPath,
    links: tuple[Ends, ...],
    hub: str | None,
    sites: Sequence[str] | None,
) -> list[Ends]:
    if spec.between:
        require(not spec.site, (*path, "site"), "give `site` or `between`, not both")
        _check_ends(spec.between, (*path, "between"), links)
        return [spec.between]
    if spec.site and spec.site not in (sites or ()):
        mend = suggest(spec.site, dict.fromkeys(sites)) if sites else "add `hub` and `sites`"
        raise FieldError((*path, "site"), f"there is no such site; {mend}")
    if hub and sites:
        return [(hub, site) for site in ([spec.site] if spec.site else dict.fromkeys(sites))]
    require(
        len(links) == 1,
        (*path, "between"),
        "missing; name the class's two nodes, or give the scenario a `hub` and `sites`",
    )
    return [links[0]]


def _check_ends(ends: Ends, path: FieldPath, links: tuple[Ends, ...]) -> None:
    for node in ends:
        _check_node(node, path, links)
    require(
        ends[0] != ends[1],
        path,
        f"both ends are {ends[0]!r}, which takes no key; name another node",
    )
    require(
        bool(routes_between(links, ends, 1)),
        path,
        f"no route leads from {ends[0]!r} to {ends[1]!r}; add a link that joins them or a relay",
    )


def _check_node(node: str, path: FieldPath, links: tuple[Ends, ...]) -> None:
    nodes = dict.fromkeys(end for ends in links for end in ends)
    if node not in nodes:
        raise FieldError(path, f"no link ends at the node {node!r}; {suggest(node, nodes)}")

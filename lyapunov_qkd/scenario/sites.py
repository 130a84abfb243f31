"""With `hub:` and `sites:`, a class becomes one flow for each site, named `Class@Site`."""

from collections.abc import Collection, Sequence
from itertools import groupby
from typing import Any

from lyapunov_qkd.scenario.components import MessageClass
from lyapunov_qkd.scenario.site_traffic import at_site, whole_fleet


def flows_of(classes: Sequence[MessageClass], sites: tuple[str, ...]) -> tuple[MessageClass, ...]:
    """The classes in order, each replaced by its flows unless it names its nodes or its site."""
    flows = []
    for spec in classes:
        if spec.between:
            flows.append(spec)
            continue
        for site in [spec.site] if spec.site else dict.fromkeys(sites):
            arrivals = at_site(whole_fleet(spec.arrivals), spec.kind_name, site, sites)
            name = spec.name if spec.site else f"{spec.name}@{site}"
            flows.append(spec.model_copy(update={"name": name, "site": site, "arrivals": arrivals}))
    return tuple(flows)


def folded(
    flows: Sequence[dict[str, Any]], sites: Sequence[str], apart: Collection[str] = ()
) -> list[dict[str, Any]]:
    """Plain data of flows, as one class wherever `flows_of` gives them back.

    Flows that are named in `apart` stay flows.
    """
    classes = []
    for whole, members in groupby(flows, _as_class):
        group = list(members)
        expected = [(f"{whole['name']}@{site}", site) for site in dict.fromkeys(sites)]
        complete = [(flow["name"], flow["site"]) for flow in group] == expected
        classes += [whole] if complete and not any(f["name"] in apart for f in group) else group
    return classes


def _as_class(flow: dict[str, Any]) -> dict[str, Any]:
    return flow | {"name": flow["name"].removesuffix(f"@{flow['site']}"), "site": None}

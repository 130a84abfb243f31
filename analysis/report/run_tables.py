"""The results of runs as tables for people and as a document for scripts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from lyapunov_qkd.display.tables import Percent, Table, listing
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.simulation.comparison import Comparison
from lyapunov_qkd.simulation.metrics import Metrics
from lyapunov_qkd.simulation.paired import basis_of


def comparison_document(comparison: Comparison) -> dict[str, Any]:
    """One scheduler's metrics, or each one's under `policies` with their paired differences."""
    documents = {label: _document_of(comparison, label) for label in comparison.runs}
    about: dict[str, Any] = {"scenario": comparison.scenario.name}
    if len(documents) == 1:
        return about | documents.popitem()[1]
    differences = [
        {"policy": a, "minus": b, "cost": comparison.difference(a, b)}
        for a, b in combinations(comparison.runs, 2)
    ]
    about |= {"seeds": comparison.seeds, "ranking": comparison.ranking()}
    return about | {"policies": documents, "differences": differences}


def _document_of(comparison: Comparison, label: str) -> dict[str, Any]:
    """Over several seeds each metric is a mean, with its interval in a tree of the same shape."""
    runs = comparison.runs[label]
    document = runs[0].to_dict() | {"seeds": comparison.seeds}
    if len(runs) == 1:
        return document
    shape, estimates = Metrics.to_dict(runs[0]), comparison.estimates(label)

    def tree(part: Mapping[str, Any], prefix: str, intervals: bool) -> Iterator[tuple[str, Any]]:
        for name, value in part.items():
            if isinstance(value, Mapping):
                yield name, dict(tree(value, f"{prefix}{name}.", intervals))
            elif isinstance(value, bool):  # true where it held on every seed
                share = comparison.share(label, prefix + name)
                found_share = {"share_of_runs": share.mean} | share.to_dict()
                yield name, found_share if intervals else share.mean == 1
            else:
                found = estimates[prefix + name]
                yield name, found if intervals else found.mean

    means, intervals = dict(tree(shape, "", False)), dict(tree(shape, "", True))
    return document | means | {"seed": None, "intervals": intervals}


def comparison_tables(comparison: Comparison) -> list[Table]:
    tables = [cost_table(comparison), key_table(comparison)]
    if comparison.scenario.is_network:
        tables.append(link_table(comparison))
    if len(comparison.runs) > 1:
        tables.insert(1, difference_table(comparison))
    return [*tables, service_table(comparison), delay_table(comparison)]


def runs_meeting(comparison: Comparison, label: str, metric: str = "quotas_met") -> Percent | bool:
    """The share of runs with its interval, or yes or no for one run."""
    share = comparison.share(label, metric)
    return Percent(share) if share.runs > 1 else bool(share.mean)


def _cell(comparison: Comparison, label: str, metric: str) -> Estimate | float | int:
    if len(comparison.seeds) > 1:
        return comparison.estimate(label, metric)
    value = float(comparison.values(label, metric)[0])
    return int(value) if value.is_integer() else value


def cost_table(comparison: Comparison) -> Table:
    columns = {
        "cost J": "cost",
        "delay": "delay_cost",
        "discards": "discard_cost",
        "AES": "aes_cost",
    }
    rows = [
        {"scheduler": label}
        | {heading: _cell(comparison, label, metric) for heading, metric in columns.items()}
        | {
            "delivered": Percent(_cell(comparison, label, "delivered_share")),
            "quotas met": runs_meeting(comparison, label),
        }
        for label in comparison.ranking()
    ]
    caption = f"Cost per slot and its three parts ({basis_of(comparison.seeds)})."
    return Table("costs", caption + missing_note(comparison), rows)


def missing_note(comparison: Comparison) -> str:
    """For the caption of a ranked table."""
    missing = [label for label in comparison.ranking() if comparison.misses_quotas(label)]
    if not missing or len(comparison.runs) == 1:
        return ""
    if len(missing) == len(comparison.runs):
        return " Every scheduler misses a quota on most runs."
    return (
        f" Listed last, whatever their cost, for missing a quota on most runs: {listing(missing)}."
    )


def difference_table(comparison: Comparison) -> Table:
    best, *others = comparison.ranking()
    rows = []
    for label in others:
        difference = comparison.difference(label, best)
        row: dict[str, Any] = {"scheduler": label, "extra cost": difference}
        row |= {"beyond noise": difference.excludes_zero} if difference.runs > 1 else {}
        rows.append(row | {"quotas met": runs_meeting(comparison, label)})
    return Table("differences", f"Cost above that of {best}, paired on the same traces.", rows)


def key_table(comparison: Comparison) -> Table:
    rows = []
    for label in comparison.ranking():
        row: dict[str, Any] = {"scheduler": label}
        for name in "generated", "spent", "overflow", "final":
            row[f"{name} (bits)"] = _cell(comparison, label, f"keys.{name}_bits")
        rows.append(
            row | {"critical messages per kbit": _cell(comparison, label, "keys.critical_per_kbit")}
        )
    summed = ", summed over the links" * comparison.scenario.is_network
    return Table("key-use", f"Key use over a run{summed}.", rows, folded=True)


def link_table(comparison: Comparison) -> Table:
    rows = []
    for row, label, name in _rows(comparison, "link", comparison.scenario.link_names):
        row["load"] = Percent(_cell(comparison, label, f"links.{name}.load"))
        for part in "generated", "spent", "overflow", "mean store", "final":
            metric = f"links.{name}.{part.replace(' ', '_')}_bits"
            row[f"{part} (bits)"] = _cell(comparison, label, metric)
        rows.append(row)
    caption = (
        "Each link's key over a run. The load is the key spent over the key generated, and passes "
        "100% if the store is drawn down. A relayed message spends key on every link of its route."
    )
    return Table("link-use", caption, rows, folded=True)


def _rows(
    comparison: Comparison, heading: str, names: Sequence[str]
) -> Iterator[tuple[dict[str, Any], str, str]]:
    for label in comparison.ranking():
        for name in names:
            row: dict[str, Any] = {"scheduler": label} if len(comparison.runs) > 1 else {}
            yield row | {heading: name}, label, name


def _class_rows(comparison: Comparison) -> Iterator[tuple[dict[str, Any], str, str]]:
    for row, label, name in _rows(comparison, "class", comparison.scenario.table.names):
        yield row, label, f"classes.{name}."


def _detoured(comparison: Comparison, label: str, name: str) -> Percent:
    """The share of a flow's sent messages that did not take its first route."""
    counts = [list(run.routes[name].values()) for run in comparison.runs[label]]
    shares = [1 - sent[0] / sum(sent) if any(sent) else math.nan for sent in counts]
    return Percent(estimate(shares) if len(shares) > 1 else shares[0])


def service_table(comparison: Comparison) -> Table:
    rows = []
    for row, label, prefix in _class_rows(comparison):
        row["delivered"] = Percent(_cell(comparison, label, prefix + "delivered_share"))
        row["quota met"] = runs_meeting(comparison, label, prefix + "quota_met")
        row["with AES"] = Percent(_cell(comparison, label, prefix + "aes_share"))
        if comparison.scenario.is_network:
            row["by a detour"] = _detoured(comparison, label, row["class"])
        counts = "arrived", "expired", "dropped", "refused", "pending"
        rows.append(row | {name: _cell(comparison, label, prefix + name) for name in counts})
    caption = "What became of each class's messages."
    if comparison.scenario.is_network:
        caption += " A detour is any route but the first, which has the fewest hops."
    return Table("service", caption, rows, folded=True)


def delay_table(comparison: Comparison) -> Table:
    rows = []
    for row, label, prefix in _class_rows(comparison):
        row["delivered"] = Percent(_cell(comparison, label, prefix + "delivered_share"))
        for over in "served", "all":
            for heading in "median", "P95", "P99":
                metric = f"{prefix}delay_{over}.{heading.lower()}_s"
                never = int(np.isinf(comparison.values(label, metric)).sum())
                some = 0 < never < len(comparison.seeds)
                cell = f"∞ in {never} of {len(comparison.seeds)}" if some else None
                row[f"{heading} {over} (s)"] = cell or _cell(comparison, label, metric)
        rows.append(row)
    caption = (
        "Delay over served messages, which flatters a scheduler that loses many, "
        "and over all messages, where a lost one never arrives (∞)."
    )
    return Table("delays", caption, rows, folded=True)

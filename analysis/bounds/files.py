"""One bound, with its certificate and its LP saved as files."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analysis.report.output import new_file, require_new_file
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from oracle.kinds import export_mps, kind_named
from oracle.results.bound import Bound

_PROGRAM_OPTIONS = ("seed", "quotas")  # the others say how the LP is solved, not what it is


def solve_and_save(
    scenario: ScenarioLike,
    kind: str,
    options: Mapping[str, Any],
    *,
    certificate: Path | None = None,
    mps: Path | None = None,
    force: bool = False,
) -> Bound:
    """Solve with the kind's `options`. The paths are checked first, so that no work is lost."""
    if kind_named(kind).sampled and (certificate or mps):
        raise InputError(
            f"the {kind} bound is a mean over sampled runs, so it has an interval but no "
            "certificate and no single LP; leave out --certificate and --mps"
        )
    for path in filter(None, (certificate, mps)):
        require_new_file(path, force)
    scenario = load_scenario(scenario)
    bound = kind_named(kind).solver()(scenario, **options)
    if mps is not None:
        defining = {name: options[name] for name in _PROGRAM_OPTIONS if name in options}
        with new_file(mps, force) as draft:
            export_mps(scenario, kind, draft, **defining)
    if certificate is not None:
        if bound.certificate is None:
            why = f"a result that is {bound.status} has no proof"
            warnings.warn(f"{certificate} was not written; {why}", InputWarning, stacklevel=2)
        else:
            with new_file(certificate, force) as draft:
                bound.certificate.save(draft)
    return bound

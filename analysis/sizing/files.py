"""The files with which a reader can check a sizing, each headed by the command that does it."""

import shlex
import textwrap

from analysis.report.output import to_json
from analysis.sizing.answer import Sizing
from lyapunov_qkd.scenario.loading import scenario_to_yaml
from lyapunov_qkd.schedulers.registry import BUILTIN


def files_of(answer: Sizing) -> dict[str, str]:
    """Texts by path."""
    files = {"answer.json": to_json(answer)}
    if answer.settings is not None:
        files["sufficient.yaml"] = _how_to_replay(answer) + scenario_to_yaml(answer.sized())
    if answer.refuted_settings is not None:
        checks = [f"lqkd certify refuted.yaml {_certificate(s)}" for s in answer.certificates]
        heading = _comment("No scheduler can meet these quotas on these seeds:", *checks)
        files["refuted.yaml"] = heading + scenario_to_yaml(answer.sized(refuted=True))
    files |= {_certificate(seed): proof.to_json() for seed, proof in answer.certificates.items()}
    return {f"sizing/{answer.quantity}/{name}": text for name, text in files.items()}


def _certificate(seed: int) -> str:
    return f"certificate-seed-{seed}.json"


def _how_to_replay(answer: Sizing) -> str:
    policy = answer.policy or ""
    if policy not in BUILTIN:
        policy = f"YOUR_FILE.py:{type(answer.scheduler).__name__}"
    failed = ", ".join(map(str, answer.failed_seeds))
    return _comment(
        f"The quotas were met on seeds 0 to {answer.runs - 1}"
        f"{'' if answer.replayed else ', at this size or a harder one'}"
        f"{f', except for {failed}' if failed else ''}. To replay them:",
        f"lqkd simulate sufficient.yaml --policy {shlex.quote(policy)} --seeds {answer.runs}",
    )


def _comment(text: str, *commands: str) -> str:
    lines = [*textwrap.wrap(text, 98), *(f"  {command}" for command in commands)]
    return "".join(f"# {line}\n" for line in lines)

"""The results of the paper's experiments, with each of its statements judged on them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from analysis.experiments.definition import Experiment
from analysis.experiments.plan import points_of
from analysis.experiments.results import Results
from analysis.reproduce.statements import Judgement, Statement, Topic
from analysis.reproduce.subset import ResultSubset
from analysis.reproduce.topics import TOPICS
from lyapunov_qkd.errors import InputWarning


@dataclass(frozen=True)
class Assessment:
    """One statement of the paper, judged on each scenario of its experiment."""

    topic: Topic
    claim: Statement
    judgements: Mapping[str, Judgement]

    @property
    def first(self) -> Judgement:
        return next(iter(self.judgements.values()))

    def rows(self) -> list[dict[str, Any]]:
        about = {"topic": self.topic.title, "claim": self.claim.text, "paper": self.claim.printed}
        return [
            about | {"scenario": scenario} | judgement.to_dict()
            for scenario, judgement in self.judgements.items()
        ]


@dataclass(frozen=True, eq=False)
class PaperEvaluation:
    """The paper's experiments run again, with each of its statements judged on them.

    `views` and `findings` need further runs. They are computed at once, so that a report only reads
    them.

    Attributes
    ----------
    experiments : mapping of str to Experiment
        Each experiment, by the name of its file.
    results : mapping of str to Results
        Its runs.
    quick : bool
        Whether these are the files' small versions.
    views : dict
        Each experiment's results, split by scenario.
    findings : list of Assessment
        For each statement: its `topic`, the `claim`, and its `judgements` by scenario. A judgement
        has a `verdict`, and what was `measured`.

    See Also
    --------
    reproduce_paper
    """

    experiments: Mapping[str, Experiment]
    results: Mapping[str, Results]
    quick: bool = False
    views: dict[str, list[ResultSubset]] = field(default_factory=dict, init=False, repr=False)
    findings: list[Assessment] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        self.views.update({name: self._by_scenario(name) for name in self.results})
        for topic in self.topics:
            for statement in topic.claims:
                judgements = {s.name: statement.on(s) for s in self.views[topic.experiment]}
                self.findings.append(Assessment(topic, statement, judgements))

    def _by_scenario(self, name: str) -> list[ResultSubset]:
        """One subset for each scenario that has any run."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # given once already
            points = points_of(self.experiments[name])
        results = self.results[name]
        subsets = [ResultSubset.of(results, points, s) for s in results.levels("scenario")]
        if name == "window":  # its figures show one seed slot by slot
            return [replace(subset, recording=subset.record_first_seed()) for subset in subsets]
        return subsets

    @property
    def topics(self) -> list[Topic]:
        """The report's topics for which there are runs."""
        return [topic for topic in TOPICS if self.views.get(topic.experiment)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "quick": self.quick,
            "runs": sum(len(results.table) for results in self.results.values()),
            "reused": sum(results.reused for results in self.results.values()),
            "failed": sum(len(results.failures) for results in self.results.values()),
            "claims": [row for assessment in self.findings for row in assessment.rows()],
        }

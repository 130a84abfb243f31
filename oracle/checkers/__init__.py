"""One solver-free module per kind of bound, each with `prove(certificate, subject) -> Proof`."""

from dataclasses import replace

import numpy as np

from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.trace import Trace
from oracle.results.certificate import Certificate


def scenario_of(subject: Scenario | Trace) -> Scenario:
    return subject.scenario if isinstance(subject, Trace) else subject


def without_costs(table: ClassTable) -> ClassTable:
    """The problem in which only the quotas matter."""
    zeros = np.zeros(len(table))
    return replace(table, delay_weight=zeros, drop_weight=zeros, aes_penalty=zeros)


def table_for(certificate: Certificate, scenario: Scenario) -> ClassTable:
    """The classes, with their costs unless the claim is one of infeasibility."""
    return without_costs(scenario.table) if certificate.claim == "infeasible" else scenario.table

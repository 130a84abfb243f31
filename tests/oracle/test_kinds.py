import subprocess
import sys

from analysis import check_feasibility, ladder
from analysis.bounds.optimum import optimum
from analysis.feasibility.section import feasibility_section
from lyapunov_qkd import load_scenario
from oracle import count_states, hindsight_bound
from oracle.kinds import KINDS
from tests.oracle.shared import CONFLICTING

SHORT = load_scenario("tiny").override({"duration_s": 20})
# Fewer states than the large store below, but a slot moves the store by thousands of levels.
FINE_GRAINED = {"keys.capacity_bits": 4_000, "keys.supply.values": [0, 701, 1_700]}


def test_checking_a_certificate_of_any_kind_loads_no_solver(tmp_path):
    for name, kind in KINDS.items():
        if not kind.sampled:
            kind.solver()(SHORT).certificate.save(tmp_path / f"{name}.json")
    script = """
import pathlib, sys
from lyapunov_qkd import load_scenario
from oracle import Certificate, check_certificate
scenario = load_scenario("tiny").override({"duration_s": 20})
for file in pathlib.Path(sys.argv[1]).iterdir():
    assert check_certificate(Certificate.load(file), scenario).valid
solvers = ("cvxpy", "highspy", ".solve", ".program")
assert not [m for m in sys.modules if m.endswith(solvers) and not m.startswith("scipy")]
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)


def test_one_problem_is_solved_once_and_another_is_not_mistaken_for_it():
    exact = optimum(SHORT).exact
    assert ladder(SHORT, 1).exact is exact
    assert check_feasibility(SHORT).exact is exact
    assert not optimum(SHORT, quotas=False).exact.quotas
    assert optimum(SHORT.override({"keys.capacity_bits": 48})).cost < exact.cost


def test_a_scenario_out_of_reach_settles_nothing_and_says_why():
    for scenario, why in (
        (load_scenario("vpp50"), "rules out"),
        (SHORT.override(FINE_GRAINED), "take a while"),
        (SHORT.override({"keys.capacity_bits": 5_000_000}), "max_states"),
    ):
        found = optimum(scenario)
        assert (found.exact, found.lower, found.cost, found.feasible) == (None,) * 4
        assert why in found.out_of_reach


def test_the_exact_oracle_is_asked_by_its_work_and_check_says_what_it_leaves_open():
    large = SHORT.override(CONFLICTING | {"keys.capacity_bits": 5_000})
    fine = SHORT.override(FINE_GRAINED)
    assert count_states(large) > count_states(fine) > 20_000
    settled, unsettled = check_feasibility(large), check_feasibility(fine)
    assert (settled.in_the_long_run, settled.left_open) == (True, None)
    assert unsettled.in_the_long_run is None
    section = feasibility_section(unsettled)
    assert "leaves the long run open" in section.headline
    assert "--kind exact" in section.caveats[0]


def test_bounds_show_as_tables():
    found = ladder(SHORT, 1)
    assert "J*, the optimum in the long run" in found._repr_html_()
    assert str(found.fluid.cost) in found.fluid._repr_html_()


def test_a_time_limit_of_zero_still_gives_a_hindsight_bound():
    cut = hindsight_bound(SHORT, tolerance=0, time_limit_s=0)
    assert cut.status == "time limit"
    assert 0 <= cut.cost <= hindsight_bound(SHORT).achieved_cost

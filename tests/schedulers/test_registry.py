import pytest

import lyapunov_qkd as lq

TINY = lq.load_scenario("tiny").override({"duration_s": 10})


@pytest.mark.parametrize("name", ["static-oracle", "exact-oracle"])
def test_an_oracles_policy_runs_by_its_name(name):
    assert lq.simulate(TINY, name).policy == name


def test_a_misspelt_scheduler_in_the_scenario_warns():
    with pytest.warns(lq.InputWarning, match="schedulers.ddp names no built-in.*dpp"):
        lq.simulate(TINY.override({"schedulers": {"ddp": {"V": 3}}}), "dpp")


def test_settings_for_ones_own_scheduler_do_not_warn():
    class Idle(lq.Scheduler):
        gain: float = 1.0

        def send(self, slot):
            pass

    runs = lq.compare(TINY.override({"schedulers": {"Idle": {"gain": 2}}}), ["fifo", Idle], 1).runs
    assert runs["Idle"][0].parameters == {"gain": 2}


def test_settings_for_a_scheduler_that_is_not_loaded_do_not_warn():
    own = TINY.override({"schedulers": {"Quokka": {"gain": 2}}})
    assert lq.simulate(own, "fifo").cost == lq.simulate(TINY, "fifo").cost


def test_a_misspelt_name_of_ones_own_scheduler_warns():
    class Wombat(lq.Scheduler):
        def send(self, slot):
            pass

    with pytest.warns(lq.InputWarning, match="schedulers.Wombta .* did you mean 'Wombat'"):
        lq.simulate(TINY.override({"schedulers": {"Wombta": {}}}), Wombat)

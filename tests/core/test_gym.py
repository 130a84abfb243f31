"""The Gymnasium environment gives the simulator's numbers."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import lyapunov_qkd as lq
from analysis import explain
from lyapunov_qkd.gym import Agent, ScheduleEnv, actions_of

ROOT = Path(__file__).parents[2]
TINY = lq.load_scenario("tiny").override({"duration_s": 30})
# AES, a reserve, and key that is short and expires.
SCARCE = TINY.override(
    {
        "classes.Bulk.aes_key_bits": 1,
        "classes.Bulk.aes_penalty": 0.3,
        "classes.Bulk.arrivals": {"kind": "pmf", "values": [0, 7], "probs": [0.6, 0.4]},
        "keys.reserve_bits": 2,
        "keys.lifetime_s": 0.4,
    }
)
NETWORK = lq.load_scenario(ROOT / "tests/cases/triangle.yaml").override({"duration_s": 30})
each_scenario = pytest.mark.parametrize(
    "scenario", [TINY, SCARCE, NETWORK], ids=["tiny", "scarce", "network"]
)


def make(scenario, **options):
    return gymnasium.make("lyapunov_qkd/Schedule-v0", scenario=scenario, **options)


def play(env, policy, seed):
    """The observations, rewards and infos of one episode."""
    observation, _ = env.reset(seed=seed)
    steps, truncated = [], False
    while not truncated:
        seen = observation
        observation, reward, terminated, truncated, info = env.step(policy(seen))
        assert not terminated and observation in env.observation_space
        steps.append((seen, reward, info))
    return zip(*steps, strict=True)


def scrambled(size):
    """A policy that turns on every entry of the observation, with shares beyond 0 and 1."""

    def policy(observation):
        seed = np.frombuffer(observation.tobytes(), np.uint32)
        return np.random.default_rng(seed).uniform(-0.6, 1.2, size)

    return policy


def assert_same(metrics, run):
    np.testing.assert_equal(metrics.scalars(), run.scalars())


@each_scenario
@pytest.mark.parametrize("slots_per_step", [1, 7])
def test_gymnasiums_checker_passes(scenario, slots_per_step):
    check_env(make(scenario, slots_per_step=slots_per_step).unwrapped)


@each_scenario
@pytest.mark.parametrize("policy", ["priority", "dpp"])
def test_replaying_a_run_gives_its_observations_and_costs_in_every_slot(scenario, policy):
    run = lq.simulate(scenario, policy, seed=3, record=True)
    env, actions = make(scenario), iter(actions_of(run))
    observations, rewards, infos = play(env, lambda _: next(actions), seed=3)
    assert_same(env.unwrapped.metrics(), run)

    history, table = run.history, scenario.table
    discarded = history.dropped + history.expired + history.refused
    costs = history.queue @ table.delay_weight + discarded @ table.drop_weight
    assert rewards == pytest.approx(-costs - history.sent_aes @ table.aes_penalty)
    np.testing.assert_equal([info["discarded"] for info in infos], discarded)
    np.testing.assert_equal([info["arrived"] for info in infos], history.trace.arrivals)
    kinds = np.array([name.partition(".")[0] for name in env.unwrapped.observation_names])
    for kind, truth in {
        "queue": history.queue,
        "virtual_queue": history.virtual_queue,
        "store_bits": history.store_bits,
        "fresh_bits": history.trace.supply_bits,
    }.items():
        seen = np.array(observations)[:, kinds == kind]
        np.testing.assert_equal(seen, truth.reshape(seen.shape).astype(np.float32))


def test_ages_are_observed():
    one_message = {"kind": "sequence", "values": [2, 0, 0, 0]}
    env = make(TINY.override({"classes.Bulk.arrivals": one_message}))
    observations, _, _ = play(env, lambda _: np.zeros(6), seed=0)
    names = env.unwrapped.observation_names
    seen = dict(zip(names, np.transpose(observations[:5]).tolist(), strict=True))
    assert seen["oldest_age.Bulk"] == [0, 1, 2, 3, 0]
    assert seen["expiring.Bulk"] == [0, 0, 0, 2, 0]


@each_scenario
def test_asking_for_every_pad_is_cut_to_priority(scenario):
    env = make(scenario, slots_per_step=7)
    action = [name.startswith("send_otp") for name in env.unwrapped.action_names]
    _, rewards, _ = play(env, lambda _: action, seed=5)
    assert len(rewards) == -(-scenario.slots // 7)
    assert_same(env.unwrapped.metrics(), lq.simulate(scenario, "priority", seed=5))


def test_the_cut_takes_the_pad_then_aes_then_drops():
    fixed = {
        "classes.Urgent.arrivals": {"kind": "sequence", "values": [2]},
        "classes.Bulk.arrivals": {"kind": "sequence", "values": [9]},
        "keys.supply": {"kind": "sequence", "values": [0]},
        "keys.initial_bits": 12,
    }
    env = ScheduleEnv(SCARCE.override(fixed))
    env.reset(seed=0)
    env.step(np.zeros(7))
    # Urgent takes 4 of the 12 bits. Bulk asks for 5 pads, 9 with AES and 9 drops, and 8 bits
    # pay for 2 pads and 2 with AES. It refuses a third of the next 9.
    env.step([1, 0.5, 1, 0, 1, 0, 1 / 3])
    urgent, bulk = env.metrics().classes.values()
    assert (urgent.served, bulk.served, bulk.served_aes) == (2, 4, 2)
    assert (bulk.dropped, bulk.refused) == (5, 3)


@each_scenario
@pytest.mark.parametrize("slots_per_step", [1, 7])
def test_a_wrapped_policy_has_the_environments_cost(scenario, slots_per_step):
    env = make(scenario, slots_per_step=slots_per_step)
    policy = scrambled(env.action_space.shape)
    runs = lq.compare(scenario, env.unwrapped.as_scheduler(policy), seeds=2).runs["agent"]
    for seed, run in enumerate(runs):
        _, rewards, _ = play(env, policy, seed)
        assert_same(env.unwrapped.metrics(), run)
        assert -sum(rewards) / scenario.slots == pytest.approx(run.cost, rel=1e-12)


def test_an_agent_can_be_explained():
    agent = Agent(lambda observation: [1, 1, 0, 0, 0, 0])
    assert explain(TINY, agent).gap == pytest.approx(explain(TINY, "priority").gap)


def test_an_agent_in_a_file_runs_from_the_command_line(lqkd, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from lyapunov_qkd.gym import Agent\n"
        "class Mine(Agent):\n"
        "    slots_per_step = 5\n"
        "    def setup(self, scenario): self.action = [1, 1, 0, 0, 0, 0]\n"
        "    def act(self, observation): return self.action\n"
    )
    answer = lqkd(
        "simulate", "tiny", "--set", "duration_s=30", "--policy", "mine.py:Mine", "--json"
    )
    assert answer.json["cost"] == lq.simulate(TINY, "priority").cost


def test_unseeded_episodes_repeat_and_avoid_the_evaluation_seeds():
    def seeds(env):
        return [env.reset(seed=seed)[1]["seed"] for seed in (7, None, None)]

    first = seeds(make(TINY))
    assert first == seeds(make(TINY))
    assert first[0] == 7 and first[1] != first[2] and min(first[1:]) >= 1000


@each_scenario
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_with_the_episode_by_itself(scenario, copied):
    env = copied(make(scenario, slots_per_step=3))
    policy, observation = scrambled(env.action_space.shape), env.reset(seed=5)[0]
    for _ in range(40):
        observation = env.step(policy(observation))[0]

    def rest(env):
        steps = [(observation,)]
        for _ in range(60):
            steps.append(env.step(policy(steps[-1][0])))
        return steps, env.unwrapped.metrics().scalars(), env.reset()[1]

    np.testing.assert_equal(rest(copied(env)), rest(env))


@each_scenario
def test_the_last_observation_is_that_of_a_run_that_goes_on(scenario):
    longer = scenario.override({"duration_s": 31})
    for seed in range(4):
        envs = [ScheduleEnv(each, scenario.slots) for each in (scenario, longer)]
        for env in envs:
            env.reset(seed=seed)
        last, middle = (env.step(np.ones(env.action_space.shape))[0] for env in envs)
        np.testing.assert_equal(last, middle)


def test_the_last_observation_of_a_log_that_has_ended_keeps_its_rate(tmp_path):
    (log := tmp_path / "keys.csv").write_text("time_s,rate_bps\n0,40\n10,40\n20,70\n")
    env = ScheduleEnv(TINY.override({"keys.supply": {"kind": "log", "file": str(log)}}), 300)
    env.reset(seed=0)
    assert env.step(np.ones(6))[0][-1] == 7


def test_the_only_render_mode_is_none():
    assert make(TINY, render_mode=None).render_mode is None
    with pytest.raises(TypeError, match="draws nothing"):
        ScheduleEnv(TINY, render_mode="rgb_array")


def test_bad_input_names_its_cause_and_changes_nothing():
    for slots in 0, 1.5:
        with pytest.raises(lq.InputError, match="slots_per_step"):
            ScheduleEnv(TINY, slots)
    env = ScheduleEnv(TINY, TINY.slots)
    with pytest.raises(lq.InputError, match="seed = -1"):
        env.reset(seed=-1)
    env.reset(seed=0)
    for action, cause in ([1, 1], "shape"), ([np.nan] * 6, "NaN"), ("all", "6 shares"):
        with pytest.raises(lq.InputError, match=cause):
            env.step(action)
    assert env.step([np.inf, 1, 0, 0, -np.inf, 0])[3]
    assert env.metrics().cost == lq.simulate(TINY, "priority").cost
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.ones(6))
    with pytest.raises(lq.InputError, match="needs a policy"):
        lq.simulate(TINY, Agent)
    with pytest.raises(lq.InputError, match="no actions repeat"):
        actions_of(lq.simulate(TINY, "ideal", record=True))


def test_without_gymnasium_the_error_names_the_extra():
    code = "import sys; sys.modules['gymnasium'] = None; import lyapunov_qkd.gym"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert 'pip install ".[gym]"' in done.stderr

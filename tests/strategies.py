"""Random small scenarios for property tests."""

from hypothesis import HealthCheck, settings, strategies as st

from lyapunov_qkd import load_scenario


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def pmfs(draw, largest):
    values = draw(st.lists(st.integers(0, largest), min_size=2, max_size=3, unique=True))
    weights = [draw(st.integers(1, 5)) for _ in values]
    return {"kind": "pmf", "values": values, "probs": [w / sum(weights) for w in weights]}


@st.composite
def class_lists(draw, classes, horizon, arrivals):
    listed = []
    for index in range(draw(st.integers(1, classes))):
        key_bits = draw(st.integers(1, 5))
        listed.append(
            {
                "name": f"c{index}",
                "critical": draw(st.booleans()),
                "deadline_ms": 100 * draw(st.integers(1, horizon)),
                "key_bits": key_bits,
                "aes_key_bits": draw(st.none() | st.integers(1, key_bits)),
                "aes_penalty": draw(st.sampled_from([0.5, 0, 2])),
                "delay_weight": draw(st.sampled_from([0.1, 0, 1])),
                "drop_weight": draw(st.sampled_from([3, 10, 0.5])),
                "quota": draw(st.sampled_from([0.3, 0, 0.6, 0.9])),
                "arrivals": draw(pmfs(arrivals)),
            }
        )
    return listed


@st.composite
def stores(draw, capacity):
    capacity_bits = draw(st.integers(0, capacity))
    return {
        "capacity_bits": capacity_bits,
        "initial_bits": draw(st.integers(0, capacity_bits)),
        "reserve_bits": draw(st.integers(0, capacity_bits // 2)),
        "supply": draw(pmfs(9)),
    }


@st.composite
def scenarios(draw, classes=3, horizon=4, arrivals=3, capacity=30, slots=60):
    """Key-limited i.i.d. scenarios, with and without AES, a reserve and quotas."""
    listed = draw(class_lists(classes, horizon, arrivals))
    return load_scenario(
        {"duration_s": slots / 10, "classes": listed, "keys": draw(stores(capacity))}
    )


@st.composite
def networks(draw, classes=3, nodes=4, slots=60, lifetimes=(None,), key_sizes=(None,)):
    """The same on a connected graph, which may be one link or have links side by side."""
    names = "ABCDEFG"[: draw(st.integers(2, nodes))]
    pairs = st.permutations(names).map(lambda order: order[:2])
    ends = [[draw(st.sampled_from(names[:n])), names[n]] for n in range(1, len(names))]
    links = [
        draw(stores(30))
        | {
            "name": f"l{number}",
            "between": pair,
            "lifetime_s": draw(st.sampled_from(lifetimes)),
            "key_size_bits": draw(st.sampled_from(key_sizes)),
        }
        for number, pair in enumerate(ends + draw(st.lists(pairs, max_size=3)))
    ]
    listed = [spec | {"between": draw(pairs)} for spec in draw(class_lists(classes, 4, 3))]
    return load_scenario(
        {
            "duration_s": slots / 10,
            "classes": listed,
            "links": links,
            "max_routes": draw(st.sampled_from([None, 1, 2])),
        }
    )

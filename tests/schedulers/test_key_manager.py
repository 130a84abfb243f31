"""The guide's loop against its mock of a key manager, which listens on loopback."""

import re
from pathlib import Path

import pytest

import lyapunov_qkd as lq

GUIDE = Path(__file__).parents[2] / "docs/guides/writing-a-scheduler.md"


@pytest.mark.parametrize("policy", ["priority", "dpp", "key-aware"])
def test_nothing_is_sent_once_the_manager_has_been_emptied(policy):
    section = GUIDE.read_text("utf-8").partition("### Following a key manager")[2]
    code = "".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL))
    names = {"lq": lq}
    exec(code.replace('"priority"', repr(policy)).rpartition("assert ")[0], names)
    metrics = names["online"].metrics()
    assert metrics.keys.final_bits == 0
    assert metrics.classes["Disp"].served * 384 == metrics.keys.spent_bits <= 19 * 5 * 384
    assert metrics.keys.generated_bits == 20 * 40 * 128

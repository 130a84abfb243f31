"""`mine.py:MyPolicy`."""

import os
import pickle
import subprocess
import sys

import pytest

from lyapunov_qkd import InputError, get_scheduler, load_scenario, simulate
from lyapunov_qkd.engine.fingerprint import fingerprint

SHORT = load_scenario("tiny").override({"duration_s": 20})
POLICY = """
from __future__ import annotations
from dataclasses import dataclass
import lyapunov_qkd as lq
from lyapunov_qkd.spec import Share
import rules

@dataclass
class Note:
    text: str = "x"

{decorator}
class MyPolicy(lq.Scheduler):
    share: Share = 1.0
    note: Note = Note()

    def setup(self, scenario):
        from tools.sizes import BITS
        self.bits = BITS

    def send(self, slot):
        slot.send_otp[0] = min(rules.most(), slot.queue[0], slot.budget_bits // self.bits)
"""


def write(folder, most=1, decorator="", name="mine.py"):
    """Every version has the same size and time, which is all that a .pyc file checks."""
    (folder / "tools").mkdir(parents=True, exist_ok=True)
    files = {
        name: POLICY.format(decorator=decorator),
        "rules.py": f"def most():\n    return {most}\n",
        "tools/sizes.py": "BITS = 2\n",
    }
    for file, text in files.items():
        (folder / file).write_text(text)
        os.utime(folder / file, (1e9, 1e9))
    return f"{folder / name}:MyPolicy"


def served(policy):
    return simulate(SHORT, policy).classes["Urgent"].served


@pytest.mark.parametrize("decorator", ["", "@lq.compiled"])
def test_an_edit_to_the_file_or_its_imports_is_always_run(tmp_path, decorator):
    reference = write(tmp_path, 1, decorator)
    before, first = served(reference), get_scheduler(reference)
    assert before > 0
    assert type(get_scheduler(reference)) is type(first)
    write(tmp_path, 0, decorator)
    assert served(reference) == 0
    assert served(first) == before
    assert fingerprint(type(first)) != fingerprint(type(get_scheduler(reference)))
    write(tmp_path, 1, decorator)
    path = tmp_path / "mine.py"
    path.write_text(path.read_text().replace("slot.queue[0],", "0,"))
    assert served(reference) == 0
    assert not list(tmp_path.rglob("*.pyc"))


def test_two_folders_keep_their_own_imports(tmp_path):
    one, other = get_scheduler(write(tmp_path / "a", 1)), get_scheduler(write(tmp_path / "b", 0))
    assert served(one) > served(other) == 0
    assert "rules" not in sys.modules


def test_a_pickled_scheduler_runs_where_its_files_are_not(tmp_path):
    scheduler = get_scheduler(write(tmp_path), share=0.5).resolved(SHORT)
    expected = f"{served(scheduler)} 0.5 {fingerprint(type(scheduler))}"
    for file in tmp_path.rglob("*.py"):
        file.unlink()
    script = (
        "import pickle, sys, lyapunov_qkd as lq\n"
        "from lyapunov_qkd.engine.fingerprint import fingerprint\n"
        "scenario, mine = pickle.load(sys.stdin.buffer)\n"
        "served = lq.simulate(scenario, mine).classes['Urgent'].served\n"
        "print(served, mine.share, fingerprint(type(mine)))"
    )
    sent = pickle.dumps((SHORT, scheduler))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.stdout.decode().strip() == expected, done.stderr.decode()


@pytest.mark.parametrize("name", ["my policy-2.py", "random.py", "oracle.py"])
def test_any_file_name_will_do_and_a_sole_class_needs_no_naming(tmp_path, name):
    folder = tmp_path / ("C" if sys.platform == "win32" else "C:")  # a colon, as after a drive
    reference = write(folder, name=name)
    assert served(reference) == served(reference.removesuffix(":MyPolicy")) > 0


def test_a_file_saved_on_windows_is_read(tmp_path):
    reference, path = write(tmp_path), tmp_path / "mine.py"
    path.write_bytes(b"\xef\xbb\xbf# caf\xc3\xa9" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert served(reference) > 0


TWO = "from lyapunov_qkd import Scheduler\nclass One(Scheduler): pass\nclass Two(Scheduler): pass"


@pytest.mark.parametrize(
    ("text", "reference", "message"),
    [
        ("", "other.py:A", "other.py: no such file"),
        ("", "mine:A", "as in mine.py:MyPolicy"),
        ("", "mine.py:A", "defines no A"),
        (TWO, "mine.py:Tw0", "Two"),
        (TWO, "mine.py", "defines One, Two; name one"),
        (TWO, "mine.py:One", "needs a method `send"),
        ("class A: pass", "mine.py:A", "A' is no scheduler"),
        ("x = 1\ndef f(:\n", "mine.py:A", "line 2: SyntaxError"),
        ("x = 1\nreturn x\n", "mine.py:A", "line 2: SyntaxError"),
        ("x = 1\nimport absent_module", "mine.py:A", "line 2: ModuleNotFoundError"),
        ("raise SystemExit", "mine.py:A", "__main__"),
        ("x\0 = 1", "mine.py:A", "save it as UTF-8"),
        (TWO + "\nclass A(One):\n def __init__(self, x): pass", "mine.py:A", "Declare parameters"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, text, reference, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(InputError, match=message):
        served(reference)


def test_a_scenario_loads_no_code(tmp_path):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    (tmp_path / "s.yaml").write_text(
        f"extends: tiny\nduration_s: 1\nschedulers:\n  '{tmp_path}/mine.py:A': {{x: 1}}\n"
    )
    assert simulate(tmp_path / "s.yaml", "priority").slots == 10
    assert not (tmp_path / "ran").exists()

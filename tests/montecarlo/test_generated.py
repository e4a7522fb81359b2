"""A quick batch of generated programs: each gradient is right, or is refused."""

import pytest

from tests.montecarlo import generated


@pytest.mark.parametrize(
    "first", [0, pytest.param(10, marks=pytest.mark.heavy), pytest.param(20, marks=pytest.mark.heavy)]
)
def test_generated_programs(first):
    verdicts = [generated.judge(seed) for seed in range(first, first + 10)]
    assert not [details for verdict, details in verdicts if verdict == "wrong"]
    assert sum(verdict == "right" for verdict, _ in verdicts) >= 4


def test_the_judge_catches_a_jump_that_is_assumed_away(monkeypatch):
    step = "jv.assume_continuous(lambda x: 1.0 * (x > 0))(x)"
    monkeypatch.setattr(
        generated, "write", lambda _: generated.Program(step, (generated.LAWS[0],), None, 1e-5)
    )
    assert generated.judge(0)[0] == "wrong"

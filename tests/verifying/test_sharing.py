"""How "auto" shares its time, with scripted methods on a clock that only they move."""

from types import SimpleNamespace

import numpy as np
import pytest

from verify._runtime import deadline
from verify._search import sharing
from verify._search.state import Search

LIMIT, STAYING = 240, 100.0


def seconds_of(monkeypatch, split, lifted=(), flow_volume=20.0):
    """Each method's whole seconds. A script's entries are seconds of work, a volume proved, or one predicted."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    search = Search(SimpleNamespace(bounds=np.ones((4, 2))), None, deadline.Deadline(LIMIT), None, None, len, 0.0)

    def work(seconds):
        for _ in range(int(seconds)):
            search.deadline.remaining()
            clock.now += 1

    def prove(volume):
        search.keep(SimpleNamespace(region=SimpleNamespace(volume=volume)), "a region")

    def scripted(script):
        actions = {"work": work, "prove": prove, "predict": search.predict}
        return lambda search: [actions[action](amount) for action, amount in script]

    flow = SimpleNamespace(is_finished=False, is_complete=False, expected=STAYING, ceiling=STAYING)
    flow.run = lambda seconds: (work(seconds), prove(flow_volume))
    for module in (sharing, deadline):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(sharing, "RegionSearch", lambda search: flow)
    monkeypatch.setattr(sharing, "search_by_flow", lambda search, flow: work(LIMIT - clock.now))
    monkeypatch.setattr(sharing, "search_by_splitting", scripted(split))
    monkeypatch.setattr(sharing, "search_locally", scripted(lifted))
    contest = sharing._Contest(search)
    contest.run()
    assert search.on_gain is None
    assert search.on_prediction is None
    return dict(contest.seconds)


ENDLESS = ("work", LIMIT)


def test_trials_that_gain_nothing_leave_the_rest_to_flow(monkeypatch):
    assert seconds_of(monkeypatch, [ENDLESS], [ENDLESS]) == {"flow": 161, "split": 70, "lifted": 9}


def test_a_trial_that_gains_goes_on(monkeypatch):
    assert seconds_of(monkeypatch, [("work", 30), ("prove", 40), ENDLESS]) == {"flow": 120, "split": 120}


@pytest.mark.parametrize(
    ("first", "proved", "predicted", "seconds"),
    [(40, 40, 60, 180), (40, 40, 41, 70), (10, 10, 60, 180), (40, 10, 60, 70)],
    ids=["leading", "predicting little", "a first promise", "after a broken promise"],
)
def test_a_trial_gets_time_for_what_it_predicts(monkeypatch, first, proved, predicted, seconds):
    script = [("predict", first), ("work", 5), ("prove", proved), ("work", 55), ("predict", predicted), ENDLESS]
    assert seconds_of(monkeypatch, script)["split"] == seconds


def test_a_weak_flow_doubles_the_trial(monkeypatch):
    assert seconds_of(monkeypatch, [ENDLESS], flow_volume=1.0)["split"] == 140


def test_no_trial_runs_once_nearly_all_is_proved(monkeypatch):
    assert seconds_of(monkeypatch, [ENDLESS], [ENDLESS], flow_volume=98.0) == {"flow": LIMIT}

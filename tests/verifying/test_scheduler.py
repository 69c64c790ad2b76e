"""How the scheduler shares the work, with scripted methods."""

import math

import pytest
import torch
from budgets import budget

from verify import Plant, reach
from verify._runtime.deadline import Deadline
from verify._runtime.workers import Workers
from verify._search import reasons
from verify._search.method import Method
from verify._search.scheduler import Contender, Scheduler, until_stopped
from verify._work import SECOND, Work, at_most, counted_in, pay


class Scripted(Method):
    """Each step takes a second. The scripts give the volume that it proves, or predicts, after so many."""

    def __init__(self, best, proves=(), predicts=(), last=math.inf):
        self.best, self.proves, self.predicts, self.last, self.steps = best, dict(proves), dict(predicts), last, 0

    @property
    def prospect(self):
        return max((volume for step, volume in self.predicts.items() if step <= self.steps), default=0.0)

    def step(self):
        pay(SECOND)
        self.steps += 1
        self.best.append(self.proves.get(self.steps, 0))
        self.is_finished = self.steps >= self.last


def steps_of(rival, seconds=100, share=lambda best: 0.25, due=0, pieces=1):
    """Those of a method that proves a volume of 20 at once, and of its rival."""
    best, work = [0], Work()
    methods = Scripted(best, {1: 20}), Scripted(best, **rival)
    contenders = [Contender(methods[0]), Contender(methods[1], lambda: share(best), due * SECOND)]
    scheduler = Scheduler(contenders, lambda: max(best))
    for _ in range(pieces):
        with budget(seconds / pieces):
            until_stopped(lambda: scheduler.run(lambda: None), work, Deadline())
    return [method.steps for method in methods]


def test_a_rival_that_gains_nothing_gets_its_share():
    assert steps_of({}) == [80, 20]


def test_a_lead_comes_first():
    assert steps_of({}, seconds=20, due=20) == [20, 0]


def test_a_rival_that_gains_takes_the_lead():
    assert steps_of({"proves": {1: 40}})[1] >= 95 / 2


def test_a_prediction_leads_only_until_the_work_has_doubled():
    assert steps_of({"predicts": {5: 60}})[1] == pytest.approx(20 + 0.3 * 22, abs=2)
    assert steps_of({"predicts": {5: 19}})[1] == 20


def test_a_method_that_has_waited_is_owed_nothing():
    assert steps_of({}, share=lambda best: 0.25 * (len(best) > 50))[1] == pytest.approx(10, abs=1)


def test_a_global_proof_ends_all_the_work():
    assert steps_of({"proves": {1: math.inf}}) == [1, 1]


def test_a_stopped_search_goes_on():
    assert sum(steps_of({}, pieces=4)) == 100


def test_a_search_says_why_it_was_stopped():
    def interrupted():
        raise KeyboardInterrupt

    assert until_stopped(lambda: pay(1), Work(), Deadline()) is None
    assert until_stopped(lambda: pay(1), Work(), Deadline(0.0)) == reasons.OUT_OF_TIME
    assert until_stopped(interrupted, Work(), Deadline()) == reasons.INTERRUPTED


@pytest.mark.parametrize(("outer", "inner", "paid"), [(10, 3, 104), (3, 10, 4)])
def test_a_block_is_left_at_its_own_limit_or_an_outer_one(outer, inner, paid):
    with counted_in(work := Work()), at_most(outer):
        with at_most(inner):
            while True:
                pay(1)
        pay(100)
    assert work.units == paid


@pytest.mark.parametrize("steps", [None, 10])
def test_a_stiff_plant_is_stopped_within_a_step_of_its_simulation(steps):
    """One step takes thousands of substeps, and each of them pays."""
    plant = Plant.from_equations(["x2", "sin(x1) + x3", "1e6*(u1 - x3)"], dt=0.05, discretisation="exact")
    with budget(0.1) as paid:
        answer = reach([-4, -3, 0], plant, [(-0.1, 0.1)] * 3, steps=steps, time_limit=None, progress=False)
    assert "time limit" in answer.reason
    assert paid() < 0.11


def test_a_search_holds_pytorch_to_one_thread_and_gives_the_others_back():
    before, seen = torch.get_num_threads(), []

    def search():
        seen.extend([torch.get_num_threads(), *Workers().map(lambda _: torch.get_num_threads(), range(2))])

    torch.set_num_threads(2)
    try:
        until_stopped(search, Work(), Deadline())
        assert [*seen, torch.get_num_threads()] == [1, 1, 1, 2]
    finally:
        torch.set_num_threads(before)

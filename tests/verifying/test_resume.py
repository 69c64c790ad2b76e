"""Searches that repeat, stop and go on."""

import copy
import pickle
import re

import numpy as np
import pytest
import torch
from budgets import budget
from loops import linear, stop_at

from benchmarks.cases import Case
from verify import Plant, load, reach, verify
from verify._check.flow.proof import FlowProof
from verify._runtime import workers

PENDULUM = Plant.from_equations(["x2", "9.81*sin(x1) - 0.1*x2 + 7*sat(u1/7)"], dt=0.05, discretisation="euler")
WINDY = Plant.from_equations(["1.2*x1 + sat(u1) + w"], disturbances={"w": (-0.2, 0.2)})
BOUNDS, CART = [(-2, 2), (-6, 6)], Case.named("cartpole_tanh")


def gain(first=-20.0):
    return linear([[first, -5.0]])


def tuned(factor):
    return lambda x: CART.controller(factor * x)


def region(controller=None, **options):
    return verify(controller or gain(), PENDULUM, **{"bounds": BOUNDS, "time_limit": None, "progress": False} | options)


def box(controller=CART.controller, share=0.365, **options):
    return reach(controller, CART.plant, CART.box(share), **{"time_limit": None, "progress": False} | options)


def size(result):
    if hasattr(result, "volume"):
        return result.volume()
    return 0 if result.box is None else np.ptp(result.box[0])


def through_a_file(result, folder):
    result.save(folder / "proof.cert")
    return load(folder / "proof.cert")


def key(partition):
    return partition.cells.frame.matrix.tobytes() + partition.cells.tree.box.tobytes()


@pytest.fixture
def followed(monkeypatch):
    """Each cell whose tube a search follows, with whether it held."""
    cells, attempt = [], FlowProof.attempt

    def recorded(proof, partition, nodes, **options):
        tubes = attempt(proof, partition, nodes, **options)
        frame = key(partition)
        cells.extend(
            zip([frame + cell.tobytes() for cell in partition.cells.tree.cells(nodes)], tubes.hold, strict=True)
        )
        return tubes

    monkeypatch.setattr(FlowProof, "attempt", recorded)
    return cells


@pytest.fixture(scope="module")
def whole_box():
    with budget(30) as paid:
        answer = box()
    assert answer.certified
    return answer, paid()


@pytest.mark.parametrize("call", [region, box])
def test_a_longer_search_on_other_cores_passes_through_the_same_results(call, monkeypatch):
    runs = []
    for seconds, cores in (0.25, 1), (0.7, 3):
        monkeypatch.setattr(workers, "cores", lambda cores=cores: cores)
        with budget(seconds):
            runs.append((call(progress=(lines := []).append), [re.sub(r"^\W*[\d.]+ s", "", line) for line in lines]))
    (short, first), (long, second) = runs
    assert len(first) > 2
    assert second[: len(first)] == first
    assert size(long) > size(short) > 0


@pytest.mark.parametrize("call", [region, box])
@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_resumed_search_gains_and_follows_no_proved_cell_again(call, is_loaded, followed, tmp_path):
    with budget(0.25 if call is box else 0.8):
        earlier = call()
    assert "time limit" in earlier.reason
    kept = earlier._checked.proof if call is box else earlier._region.proof
    proved = {
        key(each) + cell.tobytes()
        for each in kept.partitions
        for cell in each.cells.tree.cells(np.flatnonzero(each.cells.tree.ranks))
    }
    before, start = size(earlier), through_a_file(earlier, tmp_path) if is_loaded else earlier
    followed.clear()
    with budget(0.7 if call is box else 1.5):
        later = call(resume=start)
    assert size(later) > before == size(earlier)
    assert not proved & {cell for cell, _ in followed}
    assert size(through_a_file(later, tmp_path)) == pytest.approx(size(later), rel=0.05)


@pytest.mark.parametrize(
    "call",
    [
        region,
        box,
        lambda **options: verify(-0.7, WINDY, bounds=[(-8, 8)], time_limit=None, progress=False, **options),
    ],
)
def test_a_search_survives_a_stop_anywhere(call, tmp_path):
    rng, sizes, result = np.random.default_rng(0), [], None
    for _ in range(10):
        with budget(rng.uniform(0.01, 0.3)):
            result = call(resume=result)
        sizes.append(size(result))
    assert sizes == sorted(sizes)
    assert sizes[0] < sizes[-1]
    assert size(through_a_file(result, tmp_path)) == pytest.approx(sizes[-1], rel=0.05)


@pytest.mark.parametrize("call", [region, box])
def test_no_time_at_all_keeps_what_was_proved(call):
    earlier = call(progress=stop_at("volume" if call is region else "at once"))
    assert "interrupted" in earlier.reason
    for start in earlier, earlier, pickle.loads(pickle.dumps(earlier)):
        assert size(call(resume=start, time_limit=1e-9)) == size(earlier) > 0


def test_another_method_must_beat_the_earlier_region():
    with budget(0.5):
        earlier = region(method="flow")
        assert size(region(method="split", resume=earlier)) >= size(earlier) > 0


def test_a_global_proof_and_a_whole_box_need_no_more_work(whole_box):
    proof = verify(-0.7, Plant.linear(1.2, 1))
    with budget(10) as paid:
        assert verify(-0.7, Plant.linear(1.2, 1), resume=proof).is_global
        assert box(resume=whole_box[0]).certified
    assert paid() < 0.01


def test_a_counterexample_is_kept(tmp_path):
    question = {"bounds": CART.bounds}
    earlier = through_a_file(box(**question, progress=stop_at("is confirmed")), tmp_path)
    later = box(**question, resume=earlier, time_limit=1e-9)
    np.testing.assert_array_equal(later.counterexample, earlier.counterexample)


def test_hints_spare_a_fine_tuned_controller_the_failed_cells(whole_box, followed):
    with budget(30) as paid:
        answer = box(tuned(1.001), resume=whole_box[0])
    assert answer.certified
    assert answer.matches(tuned(1.001), CART.plant)
    assert np.mean([holds for _, holds in followed]) > 0.9
    assert paid() < whole_box[1]


@pytest.mark.parametrize(
    "question",
    [{"controller": tuned(-1)}, {"bounds": CART.bounds}, {"share": 1.5}],
    ids=["an unstable loop", "narrower bounds", "a box beyond the basin"],
)
def test_hints_prove_nothing_themselves(whole_box, question):
    with budget(3):
        answer = box(**question, resume=whole_box[0])
    assert not answer.certified
    assert any(words in answer.reason for words in ("unstable", "counterexample", "in simulation"))


def test_a_region_for_another_controller_is_proved_again():
    with budget(0.5):
        earlier = region()
        weaker = region(gain(-11.0), resume=earlier)
    states = torch.tensor(np.random.default_rng(0).uniform(*np.transpose(BOUNDS), (4000, 2)))
    states = states[weaker.contains(states)]
    controller = gain(-11.0).double()
    for _ in range(1500):
        states = PENDULUM(states, controller(states).detach())
    assert len(states)
    assert states.abs().max() < 1e-3
    assert size(region(gain(-9.0), resume=earlier)) == 0


def test_any_result_may_be_given_as_a_hint(whole_box):
    unrelated = reach(-0.7, Plant.linear(1.2, 1), [(-1, 1)])
    with budget(0.5):
        cart = verify(CART.controller, CART.plant, bounds=CART.bounds, resume=whole_box[0])
        assert size(cart) > 0
        assert size(box(resume=cart)) > 0
        assert size(box(resume=unrelated)) > 0
        assert size(box(resume=whole_box[0], steps=5)) > 0
    with pytest.raises(TypeError, match=r"load\(path\)"):
        box(resume="proof.cert")


def test_a_copy_of_a_stopped_result_holds_no_search():
    with budget(0.2):
        result = region()
    assert copy.deepcopy(result) is result
    assert pickle.loads(pickle.dumps(result))._paused is None


def test_the_cart_pole_keeps_its_region_for_a_budget_of_work():
    """A real case in four states. The volume is about 60 for this work, so a change that halves it fails."""
    with budget(8):
        result = verify(CART.controller, CART.plant, bounds=CART.bounds, time_limit=None, progress=False)
    assert result.volume() > 40

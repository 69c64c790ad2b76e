"""The checker and `contains` keep to IEEE arithmetic, whatever mode their caller or a worker is in."""

import ctypes
import ctypes.util
import pickle
import platform
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from flint import arb
from graphs import Tape, X, scaling
from threadpoolctl import threadpool_info, threadpool_limits

from verify import Plant, load, verify
from verify._check.arithmetic.modes import ieee_arithmetic, single_threaded_blas
from verify._check.arithmetic.precision import exclusive_precision, limits_of, middle_of
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.loop import ShiftedLoop
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._check.split.region import SplitRegion
from verify._result.storage.file import Contents, write_certificate
from verify._runtime.workers import Workers

SUBNORMAL = 1e-310


def flushes():
    return SUBNORMAL * 1e300 == 0


@contextmanager
def flushing():
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush subnormals")
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def certificate(graph, frame=1.0, core=1.0):
    box, cuts = np.array([[-1.0, 1]]), np.repeat(np.uint8([1, 0]), [63, 64])
    candidate = Candidate(np.zeros(1), np.array([[frame]]), box, np.inf * box, X * X, 1, 0.5, core)
    return SplitCertificate(graph, candidate, cuts, np.zeros(2, np.uint8))


def through_a_subnormal():
    """x+ = 1.5 x, which is x / 2 if the weight in the middle is flushed."""
    tape = Tape(1)
    same = tape.sum((1e10, tape.sum((SUBNORMAL, tape.sum((1e300, 0))))))
    return certificate(tape.graph(tape.sum((0.5, 0), (1, same))))


def test_flushing_is_off_inside_and_back_on_afterwards():
    with flushing():
        with ieee_arithmetic():
            assert not flushes()
        assert flushes()
    with ieee_arithmetic():
        pass
    assert not flushes()


def test_flushing_that_cannot_be_undone_is_refused(monkeypatch):
    with flushing(), monkeypatch.context() as patch:
        patch.setattr(torch, "set_flush_denormal", lambda mode: False)
        with pytest.raises(FloatingPointError, match="flushed to zero"):
            check(certificate(scaling(0.5)))


def test_a_flushed_weight_certifies_nothing(tmp_path):
    false = through_a_subnormal()
    write_certificate(Contents(false), tmp_path / "false.cert")
    with flushing():
        assert not load(tmp_path / "false.cert").certified
        with pytest.raises(Rejected, match="not proved"):
            check(false)


def test_verify_works_while_the_caller_flushes():
    with flushing():
        assert verify(lambda x: -0.7 * x, Plant.linear(1.2, 1), progress=False).is_global
        assert flushes()


class Remote(ThreadPoolExecutor):
    """Its work goes through pickle, as on a cluster."""

    def submit(self, function, *arguments):
        return super().submit(pickle.loads(pickle.dumps(function)), *arguments)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, Remote])
def test_workers_that_flush_certify_nothing_false(pool):
    with pool(1, initializer=torch.set_flush_denormal, initargs=(True,)) as executor:
        workers = Workers(executor)
        assert check(certificate(scaling(0.5), core=0.25), mapper=workers.test_cells).region.volume > 1
        with pytest.raises(Rejected, match="not proved"):
            check(through_a_subnormal(), mapper=workers.test_cells)
    assert workers.failure is None


def test_contains_is_the_same_while_the_caller_flushes():
    """The frame's inverse is subnormal, so flushing would put every state at the equilibrium."""

    region = SplitRegion(ShiftedLoop(scaling(0.5), np.zeros(1)), certificate(scaling(0.5), 1e308).candidate)
    with flushing():
        assert not region.contains(np.array([[1.5e308]])).any()


@pytest.mark.skipif(platform.system() != "Linux" or platform.machine() != "x86_64", reason="the modes' codes differ")
@pytest.mark.parametrize("mode", [0x400, 0x800, 0xC00], ids=["down", "up", "towards zero"])
def test_directed_rounding_is_refused(mode):
    true, library = certificate(scaling(0.5)), ctypes.CDLL(ctypes.util.find_library("m"))
    region = check(true).region
    library.fesetround(mode)
    try:
        with pytest.raises(FloatingPointError, match="round to nearest"):
            check(true)
        with pytest.raises(FloatingPointError, match="round to nearest"):
            region.contains(np.zeros((1, 1)))
    finally:
        library.fesetround(0)


def test_the_blas_gets_its_threads_back_from_the_last_user():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with single_threaded_blas:
            with single_threaded_blas:
                assert threads() <= {1}
            assert threads() <= {1}
        assert threads() == before


def test_the_floats_about_a_ball_lie_on_either_side_of_it():
    with exclusive_precision():
        for ball in arb(1) / 3, arb(-1) / 3, arb(1, 0.5), arb(2):
            (low, high), (middle, radius) = limits_of(ball), middle_of(ball)
            assert low < ball < high
            assert abs(ball - middle) <= radius < ball.rad() * 1.01 + 1e-16
        assert np.isnan(limits_of(arb(0, np.inf))).all()

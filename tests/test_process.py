"""Signals, exits, the terminal and memory."""

import signal
import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from models import builder

import cvxbundle as cb
from cvxbundle.accelerators.polishing import Polishing
from cvxbundle.cvxpy_internals import Reloadable
from cvxbundle.subproblems import memory
from cvxbundle.subproblems.backend import Backend, Program

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="they use POSIX signals")


@pytest.fixture
def alarm():
    """A function that makes a signal handler raise, at once."""

    def ring(*_):
        raise TimeoutError("from the handler")

    previous = signal.signal(signal.SIGALRM, ring)
    yield lambda *_, **__: signal.raise_signal(signal.SIGALRM)
    signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("where", [(Reloadable, "run"), (Polishing, "due")])
@pytest.mark.usefixtures("as_if_large")
def test_a_signal_handlers_exception_reaches_the_caller(where, alarm, monkeypatch):
    monkeypatch.setattr(*where, alarm)
    with pytest.raises(TimeoutError, match="from the handler"):
        cb.solve(builder("l1")())


def test_a_signal_inside_a_users_function(alarm):
    with pytest.raises(TimeoutError, match="from the handler"):
        cb.solve(cp.Problem(cp.Minimize(cb.oracle(alarm, cp.Variable(2)))))


@pytest.mark.usefixtures("as_if_large")
def test_a_failed_accelerator_is_turned_off(monkeypatch):
    monkeypatch.setattr(Polishing, "due", lambda *_: [][0])
    result = cb.solve(builder("l1")())
    assert result.status == "optimal"
    assert sum("Polishing was turned off after IndexError" in note for note in result.notes) == 1


def test_python_exits_cleanly_while_a_subproblem_runs():
    code = """import cvxpy as cp, numpy as np, cvxbundle
X, C = cp.Variable((40, 40), PSD=True), np.random.default_rng(0).normal(size=(40, 40))
problem = cp.Problem(cp.Minimize(cp.trace(C @ X) + cp.geo_mean(-X[0, :2]) * -1), [cp.diag(X) == 1])
problem.solve(method="BMM-D", time_limit=0.3)"""
    done = subprocess.run([sys.executable, "-W", "ignore", "-c", code], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_osqp_prints_nothing(capfd):
    x = cp.Variable()
    program = Program(cp.Problem(cp.Minimize(cp.square(x)), [x >= -1]))
    assert Backend("OSQP").solve(program).value(x) == pytest.approx(0)
    assert capfd.readouterr() == ("", "")


def test_a_subproblem_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e8)
    X = cp.Variable((40, 40))
    problem = cp.Problem(cp.Minimize(cp.normNuc(X)), [cp.diag(X) == 1])
    with pytest.raises(cp.SolverError, match="GB of memory.*SCS"):
        problem.solve(method="BMM-D")
    assert X.value is None


def test_the_full_form_takes_memory_in_proportion():
    plan = cp.Variable((60, 60), nonneg=True)
    cost = cp.sum(cp.multiply(np.random.default_rng(0).random((60, 60)), plan))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(plan, 0) == 1, cp.sum(plan, 1) == 1])
    tracemalloc.start()
    try:
        assert cb.solve(problem, "BMM-D").status == "optimal"
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()

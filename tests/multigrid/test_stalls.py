"""When a run gives up, on bounds that fall at a given rate."""

from types import SimpleNamespace

import numpy as np
import pytest

from lodocp.multigrid.block_system import Stop
from lodocp.multigrid.error_factors import ErrorFactors
from lodocp.multigrid.run import Run


class Geometric(Run):
    """A run whose bound after n steps is rate^n."""

    def __init__(self, rate, error_factor):
        prepared = SimpleNamespace(is_balanced=False)
        factors = ErrorFactors(error_factor, error_factor, True)
        super().__init__(prepared, factors, SimpleNamespace(lanes=1), np.zeros(1), Stop(0.01))
        self.rate = rate

    def step(self, going):
        self.steps += going
        self.error_bounds = self.rate**self.steps


def test_a_slow_cycle_may_be_as_slow_as_its_test_has_shown():
    run = Geometric(1 - 1 / 30, error_factor=30)
    assert not run.converge(0.01, np.ones(1, bool)).any()
    assert run.steps[0] == np.ceil(np.log(0.01) / np.log(1 - 1 / 30))


@pytest.mark.parametrize(("error_factor", "steps"), [(1, 13), (30, 31), (np.inf, 61)])
def test_a_run_without_progress_ends(error_factor, steps):
    run = Geometric(1.0, error_factor)
    assert run.converge(0.01, np.ones(1, bool)).all()
    assert run.steps[0] == steps

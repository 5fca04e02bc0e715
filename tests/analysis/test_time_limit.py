import contextlib
import threading
import time

import pytest

from episim_jax.analysis.algebra.time_limit import NoClosedForm, within


@pytest.mark.parametrize("swallowed", [0, 2])
def test_work_that_runs_out_of_time_is_stopped_even_if_it_swallows_an_interrupt(swallowed):
    has_ended, deadline = threading.Event(), time.monotonic() + 30

    def spin():
        while time.monotonic() < deadline:
            pass

    def work():
        try:
            for _ in range(swallowed):
                with contextlib.suppress(BaseException):
                    spin()
            spin()
        finally:
            has_ended.set()

    with pytest.raises(NoClosedForm, match="time limit"):
        within(0.05, work)
    assert has_ended.wait(5)

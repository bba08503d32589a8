"""The local engine's threads."""

import threading
from functools import partial

import pytest

from rattus_dist.engines.threads import ThreadPartitions, run_all, stop_if_cancelled
from tests.helpers import wait_until


@pytest.mark.parametrize("threads", [1, 2, 9])
@pytest.mark.parametrize("count", [0, 1, 50])
def test_results_come_in_the_order_of_the_tasks(threads, count):
    assert run_all([partial(int, i) for i in range(count)], threads, "") == list(range(count))


@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("in_caller", [True, False])
def test_a_fault_in_any_thread_is_raised_and_stops_the_others(fault, in_caller):
    caller, together, started = threading.get_ident(), threading.Barrier(2, timeout=60), []

    def task():
        started.append(1)
        together.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise fault
        wait_until(stop_if_cancelled)

    with pytest.raises(fault):
        run_all([task] * 10, 2, "")
    assert len(started) == 2
    stop_if_cancelled()  # The caller is free for other work.


def test_an_idle_thread_takes_over_the_items_of_a_slow_one():
    others = []

    def consume(items):
        for item in items:
            if item == 0:
                wait_until(lambda: len(others) == 19)
            else:
                others.append(item)
            yield item

    partitions = ThreadPartitions([partial(range, 10), partial(range, 10, 20)], 2)
    assert sorted(partitions.balanced().map(consume).collect("")) == list(range(20))

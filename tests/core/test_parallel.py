import threading
import time

import pytest

from boldscout.models.parallel import checkpoint, map_in_threads, random_streams


def test_a_stream_does_not_depend_on_how_many_there_are():
    few, many = random_streams(3, 2), random_streams(3, 5)
    draws = [stream.random() for stream in many]
    assert [stream.random() for stream in few] == draws[:2]
    assert len(set(draws)) == 5


def test_results_keep_their_order():
    assert map_in_threads(lambda item: item * 2, range(9), 2) == list(range(0, 18, 2))


def test_an_interrupt_stops_the_other_threads():
    started, finished = threading.Event(), []

    def work(item):
        if item == 0:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        for _ in range(3000):
            time.sleep(0.01)
            checkpoint()
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        map_in_threads(work, range(4), 2)
    assert finished == []

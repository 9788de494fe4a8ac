import os
import queue
from itertools import count

import pytest

from fz.runtime import spinning


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux has GNU OpenMP")
def test_a_second_team_sleeps_only_while_other_processes_take_the_cores(monkeypatch):
    events, looks = queue.SimpleQueue(), count()

    def clocks(cpus):  # others take a whole core in the third and fourth seconds
        return (second := next(looks)), min(max(second - 2, 0), 2)

    def team(stop):
        events.put("begun")
        stop.wait()
        events.put("ended")

    for name, value in {"_clocks": clocks, "_keep_a_team": team, "_LOOK_SECONDS": 0.001}.items():
        monkeypatch.setattr(spinning, name, value)
    monkeypatch.setattr("torch.get_num_threads", lambda: max(len(os.sched_getaffinity(0)), 2))
    with spinning.spinning_only_when_idle():
        assert [events.get(timeout=30) for _ in range(2)] == ["begun", "ended"]
    assert events.empty()

import warnings

import pytest

from retire.data.partitions import graph
from retire.design.partitioned import survey


@pytest.fixture
def wealth(wooldridge):
    return wooldridge("401ksubs").sort_values("nettfa", ignore_index=True)


@pytest.fixture
def small_client(monkeypatch):
    """Data that the client can hold is fitted there, which would leave the passes untested."""
    monkeypatch.setattr(survey, "MOST_HELD", survey.FEWEST_HELD)


@pytest.fixture
def passes(monkeypatch):
    """A list that grows by one with each pass."""
    found, run = [], graph.run
    monkeypatch.setattr(graph, "run", lambda *given: found.append(1) or run(*given))
    return found


@pytest.fixture
def cluster():
    """A client with two workers, on loopback."""
    distributed = pytest.importorskip("distributed")
    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("ignore")
        with (
            distributed.LocalCluster(n_workers=2, processes=False, **place) as workers,
            distributed.Client(workers) as client,
        ):
            yield client


@pytest.fixture
def lose_worker(cluster, monkeypatch):
    """Call it with the pass before which a worker is to close."""

    def before(number):
        count, run = iter(range(1, 10**6)), graph.run

        def losing_one(*given):
            if next(count) == number:
                cluster.sync(cluster.cluster.workers[0].close, asynchronous=False)
            return run(*given)

        monkeypatch.setattr(graph, "run", losing_one)

    return before

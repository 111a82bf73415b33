from dataclasses import replace

import pytest

from testbed.sweep.engine import run_sweep
from testbed.workers import WorkerError, open_workers
from tests.testbed import worker_jobs as jobs
from tests.testbed.sweep import toy

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


def loopback_cluster(folder, **options):
    return distributed.LocalCluster(
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        threads_per_worker=1,
        local_directory=folder,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    )


def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_is_killed(tmp_path):
    choices = {"settings": {"label": str(tmp_path / "died")}, "trials": 300, "stop_at_errors": 25}
    dying = replace(toy.STUDY, simulate=toy.simulate_but_die_once)

    with loopback_cluster(tmp_path, n_workers=2) as cluster:
        result = run_sweep(dying, scheduler=cluster.scheduler_address, **choices)

    assert (tmp_path / "died").exists()
    assert result.rows == run_sweep(toy.STUDY, **choices).rows


def test_a_scheduler_that_goes_away_is_an_error_and_not_a_wait(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.workers.CONNECT_TIMEOUT_S", 2)
    with (
        loopback_cluster(tmp_path, n_workers=1, processes=False, protocol="tcp://") as cluster,
        open_workers(scheduler=cluster.scheduler_address) as pool,
    ):
        results = pool.map(jobs.process_id, range(100))
        next(results)
        cluster.close()
        with pytest.raises(WorkerError, match="lost the Dask scheduler"):
            list(results)

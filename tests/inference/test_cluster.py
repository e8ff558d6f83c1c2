"""A scheduler of the tests' own, on this machine, that has no workers or goes away."""

import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

import jaxeco as je
from jaxeco.experiments.chunks import Chunks
from jaxeco.inference import cluster

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("engine")]


@contextmanager
def local_cluster(workers):
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as made,
    ):
        yield made


def test_a_scheduler_with_no_workers_is_named_and_waited_for(monkeypatch, capsys):
    monkeypatch.setattr(cluster, "SECONDS_BEFORE_NOTICE", 0)
    with local_cluster(0) as local, cluster.connected(local.scheduler_address) as client:
        notice = cluster._say_no_workers
        monkeypatch.setattr(cluster, "_say_no_workers", lambda client: (notice(client), local.scale(1)))
        assert dict(cluster.on_cluster(client, lambda item: client.submit(abs, item), [-1, -2])) == {-1: 1, -2: 2}
        assert f"no workers, so jaxeco is waiting for one. Start some with: dask worker {local.scheduler_address}" in (
            capsys.readouterr().err
        )


def test_a_scheduler_that_is_lost_during_a_wait_is_named():
    with local_cluster(1) as local, pytest.raises(je.InputError, match="scheduler was lost"):
        threading.Timer(1, local.sync, [local.scheduler.close]).start()
        with cluster.connected(local.scheduler_address) as client:
            list(cluster.on_cluster(client, lambda item: client.submit(time.sleep, item, pure=False), [0.2] * 100))


def test_an_error_in_the_work_is_not_blamed_on_the_scheduler():
    with local_cluster(1) as local, cluster.connected(local.scheduler_address) as client:  # noqa: SIM117
        with pytest.raises(ValueError, match="invalid literal"):
            list(cluster.on_cluster(client, lambda item: client.submit(int, item), ["x"]))


@pytest.mark.usefixtures("unoptimised")
def test_an_experiment_resumes_after_its_scheduler_was_lost(tmp_path, monkeypatch):
    model = je.Occupancy(design={"sites": 20, "visits": 3})
    options = {"datasets": 12, "chunk": 1, "draws": 256, "quiet": True, "report": False}
    with local_cluster(1) as local, monkeypatch.context() as losing:
        save = Chunks.save
        losing.setattr(Chunks, "save", lambda *given: (save(*given), local.sync(local.scheduler.close)))
        with pytest.raises(je.InputError, match=r"scheduler was lost.*resume"):
            je.calibrate(model, client=local.scheduler_address, out=tmp_path, **options)
    resumed = je.calibrate(model, out=tmp_path, **options)
    assert 0 < resumed.run["resumed"] < 12
    np.testing.assert_array_equal(resumed.ranks, je.calibrate(model, **options).ranks)

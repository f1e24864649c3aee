"""`results.csv` does not depend on how, where or in how many attempts a study ran."""

import ipaddress
import json
import os
import pickle
import socket
import subprocess
import sys
import time

import dask
import distributed
import pandas as pd
import psutil
import pytest
from support import compilations

from mcjax import DataError
from mcjax.cli import main
from mcjax.simulation import Study, cluster, load_study, receiving, run, shipping
from mcjax.simulation.cluster import local_cluster
from mcjax.simulation.kernel import Kernel, Program
from mcjax.simulation.store import Store

STUDY = """
design = "dgj"
reps = 250
grid = { n = 200, alpha1 = [0.0, 0.2], beta = [0.5, 2.0] }
estimators = ["beside_the_file:noisy_mean"]
"""
MODULE = """
import jax
from mcjax.simulation import Outcome

def noisy_mean(row, key):
    return {"beta": Outcome(2 * row.y.mean() + jax.random.normal(key), 1 + row.t.mean())}
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "beside_the_file.py").write_text(MODULE)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def check(path):
    run(load_study(path), path.parent / "plain", progress=False)

    def same(folder):
        for name in ("results.csv", "curves.csv"):
            found, expected = (pd.read_csv(out / name) for out in (folder, path.parent / "plain"))
            pd.testing.assert_frame_equal(found, expected, rtol=0, atol=1e-9)

    return same


def command(path, out, *options):
    return [sys.executable, "-m", "mcjax", "simulate", str(path), "--out", str(out), *options]


def test_another_chunk_size_and_batches(path, check, tmp_path):
    with compilations() as compiled:
        run(load_study(path), tmp_path, chunk_size=37, batch_size=8, progress=False)
    check(tmp_path)
    assert len(compiled) == 1  # for four cells and 28 chunks


def test_a_replication_depends_on_its_cell_and_number_alone(path):
    whole = load_study(path)
    estimators = {"noisy_mean": whole.estimators["noisy_mean"].function}
    part = Study("dgj", estimators, grid={"beta": 2, "alpha1": 0.2, "n": 200}, reps=5)
    found = run(part, progress=False).replications()
    expected = run(whole, path.parent / "plain", progress=False).replications()
    assert expected["estimate"].is_unique
    expected = expected.query("beta == 2 and alpha1 == 0.2 and replication < 5")
    assert found["estimate"].tolist() == pytest.approx(expected["estimate"].tolist(), abs=1e-12)


def test_two_devices(path, check, tmp_path):
    code = (
        "import sys, jax; from mcjax.simulation import *; assert jax.device_count() == 2;"
        "run(load_study(sys.argv[1]), sys.argv[2], chunk_size=77)"
    )
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code, path, tmp_path], env=os.environ | flags, check=True)
    check(tmp_path)


def test_a_rerun_after_kill_9(path, check, tmp_path, capsys):
    with subprocess.Popen(command(path, tmp_path, "--chunk-size", "1")) as process:
        while process.poll() is None and len(list(tmp_path.glob("chunks/*.npz"))) < 5:
            time.sleep(0.002)
        psutil.Process(process.pid).suspend()
        refused = main(["simulate", str(path), "--out", str(tmp_path)])
        process.kill()
    assert refused == 2 and "Another run is using" in capsys.readouterr().err
    assert (tmp_path / ".lock").exists()  # but nobody holds it
    kept = {chunk: chunk.stat().st_mtime_ns for chunk in tmp_path.glob("chunks/*.npz")}
    assert 5 <= len(kept) < 1000 and not (tmp_path / "results.csv").exists()
    assert main(["simulate", str(path), "--out", str(tmp_path)]) == 0
    check(tmp_path)
    assert f"{len(kept)} of 1,000 replications are stored" in capsys.readouterr().err
    assert all(chunk.stat().st_mtime_ns == written for chunk, written in kept.items())


def test_two_local_workers(path, check, tmp_path):
    with compilations() as compiled:
        assert main(["simulate", str(path), "--out", str(tmp_path), "--workers", "2"]) == 0
    check(tmp_path)
    assert compiled == []  # the workers did it all


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as local, distributed.Client(local, set_as_default=False) as client:
        yield client


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    hosts = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert len(hosts) >= 3 and all(ipaddress.ip_address(host).is_loopback for host in hosts)
    assert "bokeh" not in str(client.cluster.scheduler.http_application.applications)


def test_a_local_worker_never_pauses_for_memory(client):
    limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction)
    assert list(limits.values()) == [False, False]


def test_a_scheduler_by_address(path, check, client, tmp_path):
    address = client.scheduler.address
    assert main(["simulate", str(path), "--out", str(tmp_path), "--scheduler", address]) == 0
    check(tmp_path)


def test_a_worker_killed_mid_study(path, check, client, tmp_path, monkeypatch):
    victim = min(client.run(os.getpid).values())
    after_chunks(3, psutil.Process(victim).kill, monkeypatch)
    run(load_study(path), tmp_path, scheduler=client, chunk_size=10, progress=False)
    check(tmp_path)
    assert len([*tmp_path.glob("chunks/*")]) == 100 and victim not in client.run(os.getpid).values()


def after_chunks(count, action, monkeypatch):
    written, write = [], Store.write

    def write_then_act(store, chunk):
        written.append(write(store, chunk))
        if len(written) == count:
            action()

    monkeypatch.setattr(Store, "write", write_then_act)


def test_a_cancelled_chunk_says_how_to_resume(path, check, client, tmp_path, monkeypatch):
    def cancel():
        client.cancel([distributed.Future(key, client) for key in list(client.futures)])

    after_chunks(2, cancel, monkeypatch)
    with pytest.raises(DataError, match=r"cancelled a chunk.* to resume"):
        run(load_study(path), tmp_path, scheduler=client, chunk_size=10, progress=False)
    run(load_study(path), tmp_path, progress=False)
    check(tmp_path)


def test_a_worker_with_other_code_is_refused(path, client, monkeypatch):
    monkeypatch.setattr(cluster, "SOURCE", "0.1.0+edited")
    with pytest.raises(DataError, match=r"A worker has mcjax 0\.1\.0\+\w+, not 0\.1\.0\+edited"):
        run(load_study(path), scheduler=client, progress=False)
    monkeypatch.setitem(sys.modules, "mcjax.simulation.source", None)
    assert "older mcjax, or none" in shipping.on_worker("0.1.0+edited")(b"", {}, b"")


def test_a_worker_checks_your_own_packages():
    parcel = shipping.pack(abs, [json.dumps])
    assert receiving.compute(*parcel, pickle.dumps(-1)) == 1 and [*parcel.packages] == ["json"]
    for packages in ({"json": "other"}, {"not_installed": ""}):
        with pytest.raises(DataError, match="your package"):
            receiving.compute(parcel.function, packages, b"")


def test_no_workers_and_then_no_scheduler(path, tmp_path):
    """The real command, so that a traceback from any of Dask's threads would show."""
    start = "from mcjax.simulation.cluster import *; c = local_cluster(0); "
    serve = [sys.executable, "-uc", start + "print(c.scheduler_address); input()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(serve, **pipes) as scheduler:
        options = ("--scheduler", scheduler.stdout.readline().strip(), "--quiet")
        with subprocess.Popen(command(path, tmp_path, *options), stderr=-1, text=True) as study:
            first = study.stderr.readline()
            scheduler.kill()
            rest = study.stderr.read().splitlines()
    assert "has no workers" in first and f"dask worker {options[1]}" in first
    assert study.returncode == 2 and len(rest) == 1
    assert "scheduler was lost" in rest[0] and "--out to resume" in rest[0]


def test_help_says_that_a_study_file_runs_code(capsys):
    with pytest.raises(SystemExit):
        main(["simulate", "--help"])
    assert "A study file runs code" in " ".join(capsys.readouterr().out.split())


def test_bad_ways_to_run(path, tmp_path):
    study = load_study(path)
    with pytest.raises(DataError, match="not both"):
        run(study, workers=2, scheduler="tcp://127.0.0.1:1")
    with pytest.raises(DataError, match="workers=0"):
        run(study, workers=0)
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        with pytest.raises(DataError, match="Cannot join"):
            run(study, tmp_path / "out", scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert not (tmp_path / "out").exists()


def test_memory_is_that_of_one_batch_and_within_budget(path):
    estimators = [load_study(path).estimators["noisy_mean"].function]
    study = Study("dgj", estimators, grid={"n": 100_000})
    program = Program.of(study.cells[0], ("noisy_mean",))

    def scratch(capacity):
        return (
            Kernel(study, program, capacity, 10**7, None)
            .compiled.memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(1000) < 1.05 * scratch(10)
    with pytest.raises(DataError, match="memory_mb"):
        run(study, batch_size=50, memory_mb=10)

"""The runner's own promises, on jobs that only count."""

import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from ifdg_gpu import InputError, phase_velocity
from ifdg_gpu.backend import machine
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.runner import Runner
from tests.support.wavefields import BAND

PACKAGE = Path(machine.__file__).parents[1]


@dataclass
class Squares:
    """It runs out of memory in a batch of over `most` tasks."""

    most: int = 1000
    count: int = 100
    threads: set = field(default_factory=set)
    name = "squares"

    def needs(self, backend):
        return Needs(fixed=1000, per_item=100, item_bytes=100, threads=2)

    @contextmanager
    def worker(self, resources):
        def run(tasks):
            self.threads.add(threading.current_thread())
            if len(tasks) > self.most and tasks.start > 0:
                raise MemoryError
            return [n * n for n in tasks]

        yield run


def batches_of(job, memory=None):
    batches = []
    with Runner.of("cpu", memory) as runner:
        runner.map(job, lambda tasks, squares: batches.append(squares))
    assert [square for batch in batches for square in batch] == [n * n for n in range(job.count)]
    return [len(batch) for batch in batches]


def test_map_keeps_to_the_memory():
    assert max(batches_of(Squares(), memory=1000 + 2 * 8 * 100)) <= 8
    with pytest.raises(InputError, match=r"needs 1.1\d* kB"):
        batches_of(Squares(), memory=1050)


def test_map_shrinks_when_memory_runs_out(caplog):
    first, *others = batches_of(Squares(most=10))
    assert first == 50
    assert max(others) <= 10
    assert "Memory ran out" in caplog.text
    with pytest.raises(MemoryError):
        batches_of(Squares(most=0))


def test_threads_last_for_the_run():
    job = Squares()
    with Runner.of("cpu") as runner:
        for _ in range(10):
            runner.map(job)
    assert len(job.threads) <= 2
    assert not any(thread.is_alive() for thread in job.threads)


def test_default_memory_is_all_that_is_free_if_half_will_not_do(monkeypatch):
    monkeypatch.setattr("ifdg_gpu.execution.runner.available_memory", lambda: 1500)
    assert max(batches_of(Squares())) <= 2


def test_workers_of_another_version_are_refused(store, client):
    def pose_as(version):
        from ifdg_gpu.datasets import provenance

        provenance.__version__ = version

    one = list(client.nthreads())[-1:]
    client.run(pose_as, "0.0.9", workers=one)
    try:
        with pytest.raises(InputError, match=r"has another version of ifdg-gpu \(0.0.9"):
            phase_velocity(store, frequencies=BAND, client=client, backend="cpu")
    finally:
        client.run(pose_as, __import__("ifdg_gpu").__version__)


STEP = "system.slice/slurmstepd.scope/job_7/step_0/user/task_0"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            f"0::/{STEP}\n",
            {
                f"{STEP}/memory.max": "max",
                f"{STEP}/../memory.max": "9000000",
                f"{STEP}/../../../memory.max": "5000000",
                f"{STEP}/../../../memory.stat": "anon 1000000\nfile 3000000\n",
                f"{STEP}/../../cpu.max": "100000 100000",
            },
        ),
        (
            "5:cpu,cpuacct:/slurm/job_7/step_0\n4:memory:/slurm/job_7/step_0\n",
            {
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
                "memory/slurm/job_7/memory.limit_in_bytes": "5000000",
                "memory/slurm/job_7/memory.stat": "rss 0\ntotal_rss 1000000\n",
                "cpu/slurm/cpu.cfs_quota_us": "50000",
                "cpu/slurm/cpu.cfs_period_us": "100000",
            },
        ),
        ("0::/docker/abc\n", {"memory.max": "4000000", "cpu.max": "80000 100000"}),
    ],
    ids=["SLURM, version 2", "SLURM, version 1", "container"],
)
def test_limits_of_nested_cgroups(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"membership": membership}).items():
        (file := (tmp_path / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(content)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_core_quotas", machine._core_quotas.__wrapped__)
    assert (machine.available_memory(), machine.usable_cores()) == (4_000_000, 1)


def test_science_knows_nothing_of_how_it_is_run():
    """An error is let through in one place, and a public argument is passed on in another."""
    found = [
        (file.relative_to(PACKAGE).as_posix(), word)
        for file in PACKAGE.rglob("*.py")
        if file.relative_to(PACKAGE).parts[0] not in ("execution", "cli")
        for word in ("dask", "checkpoint", "memoryerror", "out of memory", "out_of_memory")
        if word in file.read_text().lower()
        and not (file.relative_to(PACKAGE).parts[0] == "backend" and "memory" in word)
    ]
    assert sorted(found) == [
        ("io/stores/zarr_array.py", "memoryerror"),
        ("tomography/pipeline.py", "checkpoint"),
    ]

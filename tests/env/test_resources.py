"""Limits of containers, batch systems and Dask workers, and folders that deny writing, with mocks."""

import os
import tempfile
from types import SimpleNamespace

import pytest
from distributed import Client

from setupq_env import SetupqError, resources
from setupq_env.files.storage import writable_folder

GB = 10**9
ONE_CORE = {"cpu.cfs_quota_us": 100_000, "cpu.cfs_period_us": 100_000}


@pytest.fixture(autouse=True)
def large_machine(tmp_path, monkeypatch):
    monkeypatch.delenv("SETUPQ_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16), raising=False)
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=0.1 * GB, vms=0))
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(available=50 * GB), Process=lambda: process)
    monkeypatch.setattr(resources, "psutil", psutil)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "memberships")


@pytest.mark.parametrize(
    ("memberships", "groups", "cores", "memory"),
    [
        (None, {}, 16, 40),
        ("0::/", {"": {"cpu.max": "max 100000", "memory.max": "max"}}, 16, 40),
        ("0::/", {"": {"cpu.max": "150000 100000", "memory.max": GB}}, 2, 0.7),
        (
            "0::/slurm/job/step",
            {
                "slurm/job": {"cpu.max": "400000 100000", "memory.max": 5 * GB, "memory.stat": f"anon {GB}\nfile 9"},
                "slurm/job/step": {"cpu.max": "max 100000", "memory.max": 9 * GB},
                "slurm/other": {"cpu.max": "100000 100000", "memory.max": GB},
            },
            4,
            3,
        ),
        (
            "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a",
            {"memory": {"memory.limit_in_bytes": GB}, "cpu": ONE_CORE},
            1,
            0.7,
        ),
        (
            "4:memory:/batch/job\n3:cpu,cpuacct:/batch/job\n2:cpuset:/x\n0::/",
            {
                "memory": {"memory.limit_in_bytes": 2**63 - 4096},
                "memory/batch/job": {"memory.limit_in_bytes": GB},
                "cpu,cpuacct": ONE_CORE | {"cpu.cfs_quota_us": -1},
                "cpu,cpuacct/batch": ONE_CORE,
            },
            1,
            0.7,
        ),
        ("0::/", {"": {"memory.max": 5 * GB, "memory.stat": f"anon {GB}\nfile {3 * GB}\nshmem {2 * GB}"}}, 16, 1),
        (
            "4:memory:/a",
            {"memory": {"memory.limit_in_bytes": 5 * GB, "memory.stat": f"shmem 1\ntotal_rss 0\ntotal_shmem {GB}"}},
            16,
            3,
        ),
    ],
    ids=["no groups", "no limits", "v2", "v2 nested", "v1 in a container", "v1 nested", "v2 shmem", "v1 shmem"],
)
def test_control_groups_limit_cores_and_memory(tmp_path, memberships, groups, cores, memory):
    if memberships:
        (tmp_path / "memberships").write_text(memberships)
    for folder, files in groups.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (tmp_path / folder / name).write_text(f"{content}\n")
    assert (resources.available_cores(), resources.free_memory()) == (cores, pytest.approx(memory * GB))


def test_a_dask_workers_own_limits_hold_in_its_tasks():
    options = {"n_workers": 1, "threads_per_worker": 3, "memory_limit": 20 * GB, "dashboard_address": None}
    with Client(processes=False, set_as_default=False, **options) as client:
        found = client.submit(lambda: (resources.available_cores(), resources.free_memory())).result()
        limit = client.cluster.workers[0].memory_manager.memory_limit  # Dask lowers it to the machine's memory
    assert found == (3, pytest.approx(0.8 * limit - 0.1 * GB))
    assert resources.available_cores() == 16


def test_a_folder_that_denies_writing_is_tried_once_on_windows_too(tmp_path, monkeypatch):
    attempts = []

    def deny(path, *arguments, **options):
        attempts.append(path)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as windows, pytest.raises(SetupqError, match="Access is denied"):
        windows.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt", "open": deny}))
        windows.setattr(type(tmp_path), "open", deny)
        writable_folder(tmp_path)
    assert len(attempts) == 1

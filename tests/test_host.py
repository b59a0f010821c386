"""Limits that the machine sets, and settings of the process that a call must leave alone."""

import math
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest

import levysde as ls
from levysde._host import cgroups, cores, memory

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def run(script, **environment):
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(script)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


V2 = "30 24 0:26 {root} {top}/all rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """24 1 8:1 / / rw - ext4 /dev/sda1 rw
31 24 0:27 {root} {top}/memory rw shared:5 - cgroup cgroup rw,memory
32 24 0:28 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct
33 24 0:29 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset"""
NO_LIMIT_V1 = 9223372036854771712

MACHINES = {
    "a Slurm job, version 2": (
        V2,
        "/",
        "0::/slurm/job_7/step_0/task_0",
        {
            "all/slurm/memory.max": "max",
            "all/slurm/job_7/memory.max": 4000,
            "all/slurm/job_7/step_0/memory.max": 8000,
            "all/slurm/job_8/memory.max": 1,
            "all/slurm/cpu.max": "250000 100000",
            "all/slurm/job_7/cpu.max": "max 100000",
        },
        (4000, 2.5),
    ),
    "a Slurm job, version 1": (
        V1,
        "/",
        "5:cpuset:/other\n4:cpu,cpuacct:/a\n3:memory:/slurm/job_7/step_0\n0::/",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT_V1,
            "memory/slurm/job_7/memory.limit_in_bytes": 4000,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/a/cpu.cfs_quota_us": 50000,
            "cpu/a/cpu.cfs_period_us": 100000,
        },
        (4000, 0.5),
    ),
    "a container that sees its own group as the root": (
        V2,
        "/",
        "0::/",
        {"all/memory.max": 4000, "all/cpu.max": "100000 100000"},
        (4000, 1),
    ),
    "a container with only its own group mounted": (
        V1,
        "/docker/abc",
        "4:cpu,cpuacct:/docker/abc\n3:memory:/docker/abc/inner",
        {"memory/memory.limit_in_bytes": 8000, "memory/inner/memory.limit_in_bytes": 4000},
        (4000, math.inf),
    ),
    "no control groups": ("", "/", "", {}, (math.inf, math.inf)),
}


@pytest.mark.parametrize("name", MACHINES)
def test_limits_are_read_at_any_depth(name, tmp_path, monkeypatch):
    mounts, root, groups, files, (limit, quota) = MACHINES[name]
    described = {"mountinfo": mounts.format(root=root, top=tmp_path), "cgroup": groups}
    for path, text in (files | described).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    assert (cgroups.memory_limit(), cgroups.cpu_quota()) == (limit, quota)

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cores, "_quota", cgroups.cpu_quota)
    assert ls.info()["threads"] == math.ceil(min(quota, 64))
    monkeypatch.setattr(memory, "_capacity", memory._capacity.__wrapped__)
    if limit < math.inf:
        with pytest.raises(MemoryError, match="for this process"):
            ls.Stable(1.5).sample(1000)


def test_densities_that_outgrow_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda: 50e6)
    sde = ls.SDE(lambda t, x: -x, 1.0)
    with pytest.raises(MemoryError, match="fewer times in save_at"):
        ls.transient_density(sde, 0.0, (0, 1), save_at=np.linspace(0, 1, 10**4))
    with pytest.raises(MemoryError, match="fewer at once"):
        ls.transient_density(sde, 0.0, (0, 1), tol=0.01).pdf(np.zeros(10**6))
    with pytest.raises(MemoryError, match="in parts"):
        ls.stationary_density(sde).sample(10**6)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGALRM")
def test_a_timeout_outlives_an_import_that_would_drop_it(tmp_path):
    (tmp_path / "careless.py").write_text(
        "import signal\ntry:\n    signal.raise_signal(signal.SIGALRM)\nexcept OSError:\n    pass"
    )
    run(f"""
        import signal, sys, pytest, levysde as ls
        sys.path.append({str(tmp_path)!r})
        def handler(*_):
            raise TimeoutError
        signal.signal(signal.SIGALRM, handler)
        with pytest.raises(TimeoutError):
            ls.FromExponent(lambda u: __import__("careless") and -u * u)
        assert "careless" in sys.modules and signal.getsignal(signal.SIGALRM) is handler
    """)


def test_a_progress_bar_leaves_the_start_method_open():
    run("""
        import multiprocessing, levysde as ls
        ls.simulate(ls.SDE(diffusion=1.0), 0.0, (0, 1), 0.1, progress=True)
        multiprocessing.set_start_method("spawn")
    """)


@on_linux
def test_threads_under_a_limit_on_memory_never_end_the_process():
    # The fatal limits are those that leave room for a thread's stack and for nothing else.
    codes = run(
        """
        import os, resource, levysde as ls
        sde = ls.SDE(lambda t, x: x - x**3, 1.0)
        def final(threads):
            return ls.simulate(sde, 0, (0, 1), 0.5, n_paths=2048, seed=1, threads=threads).final
        expected = final(1)
        with open("/proc/self/statm") as file:
            size = int(file.read().split()[0]) * resource.getpagesize()
        stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
        stack = stack if stack > 0 else 2 << 20
        for room in [*range(stack, stack + (512 << 10), 8192), 30 << 20]:
            if not (child := os.fork()):
                resource.setrlimit(resource.RLIMIT_AS, (size + room, size + room))
                try:
                    os._exit(0 if (final(8) == expected).all() else 2)
                except MemoryError:
                    os._exit(10)
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        """,
        OPENBLAS_NUM_THREADS="1",
    ).split()
    assert set(codes) <= {"0", "10"}
    assert codes[-1] == "0"


@on_linux
def test_stable_and_brownian_paths_owe_no_bit_to_numpy_s_choice_of_code():
    script = """
        import numpy as np, levysde as ls
        sde = ls.SDE(lambda t, x: np.exp(-t) * np.sin(x) - x**3, 1.0, ls.Stable(1.5, 0.3))
        print(ls.simulate(sde, 0.0, (0, 1), 0.01, n_paths=100, seed=1).final.tolist())
        print(",".join(np.show_config(mode="dicts")["SIMD Extensions"]["baseline"]))
    """
    usual = run(script)
    narrow = {"NPY_ENABLE_CPU_FEATURES": usual.splitlines()[1], "OPENBLAS_CORETYPE": "Nehalem"}
    assert run(script, **narrow) == usual


@pytest.mark.parametrize(
    ("rate", "end", "n_paths"),
    [(50.0, 1e7, 1), (1e4, 1, 100), (1.0, 1, 2**19)],
    ids=["one long batch", "many in each step", "many batches"],
)
def test_firings_that_outgrow_the_memory_stop_the_run(rate, end, n_paths, monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda: 50e6)
    sde = ls.SDE(events=ls.Event(rate=rate, then=0.0))
    with pytest.raises(MemoryError, match=r"390,625 of them\. Leave save_events out"):
        ls.simulate(sde, 0.0, (0, end), 0.1, n_paths=n_paths, save_at=end, save_events=True)

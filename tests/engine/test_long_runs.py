"""Ctrl-C, the progress bar and memory."""

import signal
import subprocess
import sys
import threading
import time

import pytest

import levysde as ls

ENDLESS = {
    "many paths": "ls.paper.example4(), 1, n_paths=100_000",
    "one path": "ls.paper.example4(), 1",
    "dense system": "ls.SDE(lambda t, x: -x * (x @ x), 1, dim=150), [1] * 150, n_paths=64",
}


@pytest.mark.parametrize("arguments", ENDLESS.values(), ids=ENDLESS)
def test_ctrl_c_stops_a_run_that_would_take_hours(arguments):
    script = f"""
import threading, levysde as ls
print(flush=True)
try:
    ls.simulate({arguments}, t_span=(0, 1e8), dt=0.01, save_at=0)
except KeyboardInterrupt:
    for compiling in threading.enumerate()[1:]:  # which ends by itself
        compiling.join(30)
    print("stopped", threading.active_count())
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped 1\n"
        finally:
            child.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="needs setitimer")
@pytest.mark.parametrize("n_paths", [1, 100_000])
def test_ctrl_c_is_answered_within_half_a_second(n_paths):
    # On the clock of this process's own CPU time, which a busy machine does not stretch.
    sde = ls.SDE(lambda t, x: -(x**3), 1)
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        due = time.process_time() + 0.2
        signal.setitimer(signal.ITIMER_PROF, 0.2)
        with pytest.raises(KeyboardInterrupt):
            ls.simulate(sde, 1, (0, 1e8), 0.01, n_paths=n_paths, save_at=0, threads=1)
        assert time.process_time() - due < 0.5
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def test_progress_is_shown_when_asked_and_not_by_default_in_a_pipe(capsys):
    threads = threading.active_count()
    ls.simulate(ls.SDE(diffusion=1), 0, (0, 1), 0.01, n_paths=1000)
    assert capsys.readouterr().err == ""
    ls.simulate(ls.SDE(diffusion=1), 0, (0, 1), 0.01, n_paths=1000, progress=True)
    assert "100k/100k" in capsys.readouterr().err
    assert threading.active_count() == threads


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_does_not_grow_with_the_number_of_steps():
    script = """
import re, numpy as np, levysde as ls
for dt in 1e-6, 1e-7:  # both are long enough to load LLVM
    sol = ls.simulate(ls.SDE(lambda t, x: -10 * x), 1, (0, 10), dt, save_at=np.arange(101) / 10)
    assert sol.x.shape == (1, 101)
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
assert abs(sol.x[0, 10] * np.exp(10) - 1) < 1e-4
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    coarse, fine = map(int, output.split())
    assert fine - coarse < 5000  # kB; one byte a step would be 90,000

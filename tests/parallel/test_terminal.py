"""The progress bar, and Ctrl-C."""

import io
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from dcalreg._parallel import progress
from tests.parallel.probes import Probe, numbers, processes


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, patience=0.0, **options):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.005)
    # pytest-xdist may run tests outside the main thread.
    monkeypatch.setattr(threading, "main_thread", threading.current_thread)
    numbers("learner", outcome_learner=Probe(seconds=0.02), n_rep=1, **options)
    return stream.getvalue()


def test_a_long_fit_shows_a_bar_in_a_terminal_and_clears_it(monkeypatch):
    text = shown(monkeypatch, Terminal())
    assert "Initial fits" in text
    assert "/11" in text
    assert "\n" not in text


def test_no_bar_in_a_log_on_a_quick_fit_or_when_switched_off(monkeypatch):
    assert shown(monkeypatch, io.StringIO()) == ""
    assert shown(monkeypatch, Terminal(), patience=600) == ""
    assert shown(monkeypatch, Terminal(), progress=False) == ""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_fit_without_waiting_for_its_tasks(n_jobs, tmp_path):
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from tests.parallel.probes import Probe, numbers;"
        f"numbers('learner', outcome_learner=Probe({str(tmp_path)!r}, 3600), n_jobs={n_jobs})"
    )
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", script], cwd=root, stderr=subprocess.PIPE) as fit:
        try:
            while not processes(tmp_path) and fit.poll() is None:
                time.sleep(0.05)
            fit.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in fit.communicate(timeout=120)[1]
        finally:
            fit.kill()

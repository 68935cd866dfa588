"""Progress lines and plots."""

import io
import math
import threading

import pytest

from fpmodel.cli.compare import Stall
from fpmodel.driver.candidate import Progress
from fpmodel.plans import plots
from fpmodel.plans.files import atomic_write
from fpmodel.plans.progress import Activity, Display

HISTORY = [Progress(k, k / 1000, 5 + 1 / k, 10.0**-k, 0.0, math.nan) for k in range(1, 9)]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(stream, **options):
    display = Display(stream, **options)
    assert not any([display(progress) for progress in HISTORY]), "a true result would stop the solve"
    display.close()
    return stream.getvalue()


def test_a_log_has_plain_lines_and_ends_with_the_last_state():
    header, first, last = shown(io.StringIO()).splitlines()
    assert header.split() == ["iteration", "time", "objective", "primal", "dual", "gap"]
    assert first.split() == ["1", "0.00s", "6", "1.0e-01", "0.0e+00", "-"]
    assert last.split()[0] == "8"


def test_a_terminal_has_one_line_rewritten(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    text = shown(Terminal())
    assert (text.count("\r"), text.count("\n")) == (2, 2)


def test_a_quick_solve_shows_nothing():
    assert shown(Terminal(), delay=60) == ""


def test_slow_loading_is_shown_and_then_cleared(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    terminal, written = Terminal(), threading.Event()
    terminal.flush = written.set
    activity = Activity(terminal, delay=0)
    activity("Reading a\x1b.csv")
    with activity:
        written.wait(30)
    assert terminal.getvalue().startswith("\rReading a.csv (") and terminal.getvalue().endswith("\r\x1b[K")
    with Activity(quiet := Terminal(), delay=60) as doing:
        doing("Reading")
    assert quiet.getvalue() == ""


@pytest.mark.parametrize(
    ("error", "dropped"),
    [(lambda k: 0.1 + 1 / k, True), (lambda k: 1 / k, True), (lambda k: 0.985**k, False)],
)
def test_a_race_drops_only_a_method_that_has_stalled(error, dropped):
    stall = Stall(tol=1e-6, time_limit=10)
    assert any(stall(Progress(k, k / 100, 1.0, error(k), 0.0, math.nan)) for k in range(1, 1000)) == dropped


def test_one_run_shows_the_residuals_that_it_has():
    objective, residuals = plots.convergence({"run": HISTORY}).axes
    assert list(objective.lines[0].get_ydata()) == [progress.value for progress in HISTORY]
    assert [line.get_label() for line in residuals.lines] == ["primal residual"]
    assert residuals.get_yscale() == "log"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("histories", "finishes"),
    [
        ({"none": []}, {}),
        ({}, {"SCS": 0.1}),
        ({r"$\nonsense$": HISTORY, "short": HISTORY[:1], "none": []}, {"SCS": 0.1}),
    ],
)
def test_awkward_histories_still_draw(histories, finishes):
    assert plots.convergence(histories, finishes)._repr_png_().startswith(b"\x89PNG")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "answer.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])

"""Progress lines and plots."""

import io
import math

import pytest

from fpmodel.driver.candidate import Progress
from fpmodel.plans import plots
from fpmodel.plans.files import atomic_write
from fpmodel.plans.progress import Display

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

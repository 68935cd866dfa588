"""Records a function of one vector, and runs the Program on each back end."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fpmodel_backends.c import program_text
from fpmodel_backends.emit import python_files, runtime
from fpmodel_backends.machine import Machine
from fpmodel_backends.passes import Passes

from fpmodel.program.listing import Listing
from fpmodel.program.lowering import lower
from fpmodel.program.recorder import Recorder

STRICT = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]


def compile_c(folder, *arguments):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    subprocess.run([*STRICT, *arguments, "-lm"], cwd=folder, check=True)


def recorded(function, size):
    with Recorder().recording() as recorder:
        return recorder.finish({"out": function(recorder.input("v", np.ones(size)))})


def _runner(lowered, work, run):
    def call(v):
        work[lowered.inputs["v"]] = v
        run()
        return work[lowered.outputs["out"]].copy()

    return call


def on_machine(program):
    machine = Machine(lower(program))
    return _runner(machine.lowered, machine.work, machine.run)


def in_passes(program):
    passes = Passes(program, set(), {}, {})

    def call(v):
        passes.set("v", v)
        return passes.run()["out"].ravel()

    return call


def in_c(program):
    lowered = lower(program)
    entry = "\nvoid begin(double *w) { reset(w); }\nvoid go(double *w) { run(w); }\n"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "p.c").write_text(program_text(lowered) + entry)
        compile_c(folder, "-shared", "-fPIC", "p.c", "-o", "p.so")
        library, work = ctypes.CDLL(f"{folder}/p.so"), np.zeros(lowered.work_size)
    library.begin(work.ctypes)
    return _runner(lowered, work, lambda: library.go(work.ctypes))


def in_python(program):
    data = SimpleNamespace()

    def stored(array):
        setattr(data, key := f"array{len(vars(data))}", array)
        return f"d.{key}"

    listing = Listing(program, stored, {program.inputs["v"]: "v"})
    lines = ["def run(v):", *listing.lines(), f"    return {listing.code(program.outputs['out'])}"]
    names = {**vars(runtime), "d": data}
    exec("\n".join([python_files.IMPORTS, python_files.SHORTHANDS, *lines]), names)
    return lambda v: np.ravel(names["run"](v))


BACK_ENDS = {"machine": on_machine, "passes": in_passes, "c": in_c, "python": in_python}

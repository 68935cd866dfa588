import pytest
from fpmodel_backends.ldl import machine, numeric

from fpmodel.plans import repeats


@pytest.fixture(scope="session", autouse=True)
def private_kernel_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FPMODEL_CACHE_DIR", str(tmp_path_factory.mktemp("kernels")))
        # Which solves run in machine code must not depend on the tests that came before.
        repeats.program_runner(None, wait=True)
        machine.compiled(numeric.factor_panels)
        yield


@pytest.fixture(autouse=True)
def no_earlier_programs(monkeypatch):
    monkeypatch.setattr(repeats, "_LEDGER", {"recorded": 0, "served": 0})

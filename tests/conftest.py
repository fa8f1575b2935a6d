import os
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxsim_cli.main import main

SHARED = Path(__file__).parents[2] / "shared"

# JAX reads these as it is imported, which the conftest of a folder below may do.
assert "jax" not in sys.modules
# Workers and subprocesses share compiled code, and leave the user's own cache alone.
CACHE = tempfile.TemporaryDirectory()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", CACHE.name)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"


def pytest_unconfigure():
    CACHE.cleanup()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share a worker, and so its fixtures. The matrix is too long for one."""
    for item in items:
        if item.path.parent.name != "matrix":
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


def pytest_runtest_teardown(item):
    """Linux allows a process 65,530 memory maps, and each compiled function takes some."""
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        sys.modules["jax"].clear_caches()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference models and data, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference models and data in ../shared")
    return SHARED


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `jaxsim` in an empty folder, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def soffice():
    from cohort_xlsx.readback import libreoffice

    if libreoffice.find_soffice() is None:
        pytest.skip("needs LibreOffice Calc (soffice)")


@pytest.fixture(scope="session")
def recalculate(soffice, tmp_path_factory):
    """From workbooks by name to each as it is and as recalculated, in one call of LibreOffice."""
    from cohort_xlsx.readback import libreoffice
    from cohort_xlsx.readback.opened import OpenWorkbook

    def run(paths):
        books = {name: OpenWorkbook(path) for name, path in paths.items()}
        folder = tmp_path_factory.mktemp("recalculated")
        copies = libreoffice.recalculate([book.data for book in books.values()], folder)
        return {
            name: SimpleNamespace(book=book, calculated=OpenWorkbook(copy), path=copy)
            for (name, book), copy in zip(books.items(), copies, strict=True)
        }

    return run


@pytest.fixture
def quick_compiling():
    """For small runs, whose compiling would take far longer than they do."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)

"""What a user installs."""

import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import asyncdb
import asyncdb.asgi
from tests.harness.outside import lacking
from tests.test_docs import TOP, python_blocks

ERRORS = """
    BusyError ClassError ConflictError CorruptionError DatabaseClosedError FormatError IntegrityError
    LimitError
    NotLoadedError PackedError QueryError ReadOnlyError StorageError TransactionClosedError UniqueError
    UnstorableError WrongKeyError
""".split()  # noqa: SIM905
OTHERS = """
    Blob Commit Counter Database Error Groups Map Page Persistent Q Query Range Ref Stats Table Text
    Transaction Unknown oid open register restore
""".split()  # noqa: SIM905


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_these_names_are_public_and_no_others():
    assert sorted(asyncdb.__all__) == sorted(ERRORS + OTHERS)
    assert {name for name in vars(asyncdb) if not name.startswith("_")} == {*asyncdb.__all__, "asgi"}
    assert [module.name for module in pkgutil.iter_modules(asyncdb.__path__) if module.name[0] != "_"] == [
        "asgi"
    ]
    assert sorted(asyncdb.asgi.__all__) == ["BlobResponse", "TransactionMiddleware"]
    assert all(issubclass(getattr(asyncdb, name), asyncdb.Error) for name in ERRORS)


def test_windows_is_told_that_it_is_not_supported():
    program = "import sys; sys.platform = 'win32'; sys.modules['fcntl'] = None; import asyncdb"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=TOP)
    assert "ImportError: asyncdb does not support Windows" in done.stderr.splitlines()[-1]


def new_python(venv):
    run(sys.executable, "-m", "venv", venv)
    return venv / "bin/python"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Of a new venv outside the checkout."""
    return new_python(tmp_path_factory.mktemp("venv"))


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    """Built in a copy, since setuptools leaves files beside the sources."""
    copy = tmp_path_factory.mktemp("source")
    shutil.copytree(TOP / "asyncdb", copy / "asyncdb")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(TOP / name, copy)
    run(sys.executable, "-m", "build", "--sdist", copy)
    [built] = copy.glob("dist/asyncdb_objects-*.tar.gz")
    return built


@pytest.fixture
def wheel(python, sdist, tmp_path):
    run(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, sdist)
    [built] = tmp_path.glob("asyncdb_objects-*.whl")
    return built


@pytest.fixture
def git_url():
    if not shutil.which("git") or not (TOP / ".git").exists():
        lacking("this is no git checkout")
    return f"git+{TOP.as_uri()}"


def assert_works(python, folder, in_use):
    (folder / "example.py").write_text(python_blocks(TOP / "README.md")[0][1])
    printed = "Book(title='Dune', tags=['sf'], likes=0)\n"
    assert [run(python, "example.py", cwd=folder) for _ in range(2)] == [printed] * 2
    installed = Path(run(python, "-c", "import asyncdb; print(asyncdb.__file__)", cwd=folder).strip()).parent
    assert installed.is_relative_to(python.parents[1])
    for name in ("py.typed", "_native/_kernel.pyi", "_tools/browser/style.css"):
        assert (installed / name).exists()
    assert not list(installed.glob("_native/*.[ch]"))
    command = python.with_name("asyncdb")
    assert "inspect" in run(command, "--help", cwd=folder)
    assert run(command, "--version", cwd=folder) == f"asyncdb {asyncdb.__version__} ({in_use})\n"


@pytest.fixture
def users_environment(monkeypatch):
    monkeypatch.delenv("ASYNCDB_NATIVE", raising=False)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    # These only save time.
    monkeypatch.setenv("CFLAGS", "-O0")
    monkeypatch.setenv("PIP_COMPILE", "0")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "sdist", "git_url"])
def test_an_install_runs_the_readmes_example(users_environment, python, tmp_path, request, source):
    run(python, "-m", "pip", "uninstall", "-y", "asyncdb-objects")
    run(python, "-m", "pip", "install", request.getfixturevalue(source))
    assert_works(python, tmp_path, "C kernel")


@pytest.mark.slow
def test_an_install_needs_no_compiler(users_environment, sdist, tmp_path, monkeypatch):
    python = new_python(tmp_path / "venv")
    monkeypatch.setenv("CC", "no-such-compiler")
    run(python, "-m", "pip", "install", "--no-cache-dir", sdist)
    assert_works(python, tmp_path, "pure Python; the C kernel is not built")


@pytest.mark.slow
def test_a_type_checker_follows_a_users_classes(tmp_path):
    (tmp_path / "user.py").write_text(
        """
from dataclasses import dataclass
from typing import assert_type
import asyncdb

@dataclass
class User(asyncdb.Persistent):
    friend: "User"

async def count(tx: asyncdb.Transaction, start: int) -> int:
    return start

async def use(users: asyncdb.Table[int, User], names: asyncdb.Map[str, User]) -> None:
    assert_type(await (await names["ada"]).friend, User)
    assert_type(await names.get("ada"), User | None)
    assert_type([item async for item in names.items()], list[tuple[str, User]])
    assert_type([user async for user in users.find(city="Oslo")], list[User])
    assert_type(await users.find_one(email=""), User | None)
    async with asyncdb.open(":memory:") as db, db.transaction() as tx:
        assert_type(await tx.get(16, User), User)
        assert_type(await tx.load([await users[1]]), list[User])
        assert_type(await db.run(count, 1), int)
    names[1] = await users[1]  # type: ignore[index]
"""
    )
    checker = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "--cache-dir", tmp_path]
    assert "Success" in run(*checker, tmp_path / "user.py", cwd=TOP)

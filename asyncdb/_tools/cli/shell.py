"""`asyncdb shell`: a Python prompt with top-level `await`.

Statements run on the main thread, where Ctrl-C can interrupt them. While that thread waits at the prompt, the
event loop runs on another, so that tasks which the user started go on.
"""

import ast
import asyncio
import code
import getpass
import importlib
import inspect
import os
import rlcompleter
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from types import CodeType, FrameType
from typing import Annotated, Any

import typer

import asyncdb
from asyncdb._database import Database, core_of
from asyncdb._errors import DatabaseClosedError, TransactionClosedError
from asyncdb._location import MEMORY
from asyncdb._tools.cli.arguments import KeyOption, LocationArgument, open_with
from asyncdb._tools.cli.output import fail, print_line
from asyncdb._txn.transaction import Transaction, begin, txn_in

HISTORY = "~/.asyncdb_history"
HISTORY_LINES = 1000
DESCRIPTION = "asyncdb shell"
ADVICE = (
    "`db` is the database, and `tx` a transaction: try `[key async for key in tx.root]`.",
    "Only `await tx.commit()` stores changes. It and `await tx.rollback()` begin a new `tx`. Ctrl-D leaves.",
)

Namespace = dict[str, Any]


def shell(
    location: LocationArgument,
    modules: Annotated[
        list[str] | None,
        typer.Option("--import", metavar="MODULE", help="Import this module and its classes first."),
    ] = None,
    key: KeyOption = None,
) -> None:
    """Open a Python prompt with top-level await, the database as db, and a transaction as tx."""
    namespace: Namespace = {"__name__": "__console__", "asyncdb": asyncdb, "asyncio": asyncio}
    sys.path.insert(0, os.getcwd())
    for name in modules or ():
        namespace.update(_imported(name))

    async def start() -> Database:
        db = namespace["db"] = await open_with(location, key, writable=True, create=location == MEMORY)
        await _Renewing(db, namespace).start()
        return db

    with closing(asyncio.Runner()) as runner:
        db = runner.run(start())
        try:
            console = _Console(runner.get_loop(), namespace)
            if sys.stdin.isatty():
                for line in (f"asyncdb {asyncdb.__version__} on {core_of(db).backend.location}", *ADVICE):
                    print_line(line, sys.stderr)
                with _line_editing(namespace, save_history=not core_of(db).backend.identity.is_encrypted):
                    console.interact(banner="", exitmsg="")
            elif not console.run_script(sys.stdin.read()):
                raise typer.Exit(1)
        finally:
            runner.run(_close(db))


async def _close(db: Database) -> None:
    """The user's tasks end first, or each would fail on the closed database with a traceback."""
    try:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
    finally:
        await db.aclose()


def _imported(name: str) -> Namespace:
    try:
        module = importlib.import_module(name)
    except Exception as error:
        fail(f"Cannot import {name} ({type(error).__name__}: {error}). Name a module, as in shop.models.")
    package = name.partition(".")[0]
    classes = {
        label: value
        for label, value in vars(module).items()
        if isinstance(value, type) and not label.startswith("_")
    }
    return {package: sys.modules[package], **classes}


class _Renewing(Transaction):
    """As it ends it puts a new one in its place, so a loop can commit again and again."""

    __slots__ = ("_db", "_namespace")

    def __init__(self, db: Database, namespace: Namespace) -> None:
        super().__init__(core_of(db), False, None, _user(), DESCRIPTION)
        self._db, self._namespace = db, namespace

    async def start(self) -> None:
        self._namespace["tx"] = await begin(self)

    async def commit(self) -> None:
        try:
            await super().commit()
        finally:
            await self._renew()

    async def rollback(self) -> None:
        await super().rollback()
        await self._renew()

    async def _renew(self) -> None:
        try:
            txn_in(self)
        except TransactionClosedError:
            if self._namespace.get("tx") is self:
                with suppress(DatabaseClosedError):
                    await _Renewing(self._db, self._namespace).start()


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return ""  # A container's uid often has no name.


class _Console(code.InteractiveConsole):
    def __init__(self, loop: asyncio.AbstractEventLoop, namespace: Namespace) -> None:
        super().__init__(namespace)
        self.compile.compiler.flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
        self._loop, self._namespace = loop, namespace

    def raw_input(self, prompt: str = "") -> str:
        thread = threading.Thread(target=self._loop.run_forever, name="asyncdb shell")
        thread.start()
        try:
            return input(prompt)
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            thread.join()

    def runcode(self, code: CodeType) -> None:
        self._run(code)

    def run_script(self, source: str) -> bool:
        """It stops at the first error, so that no later line commits half of the work."""
        try:
            compiled = compile(source, "<stdin>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        except (SyntaxError, ValueError) as error:
            traceback.print_exception(error.with_traceback(None))
            return False
        return self._run(compiled)

    def _run(self, compiled: CodeType) -> bool:
        async def statement() -> BaseException | None:
            try:
                result = eval(compiled, self._namespace)
                if compiled.co_flags & inspect.CO_COROUTINE:
                    await result
            except BaseException as error:
                return error.with_traceback(error.__traceback__ and error.__traceback__.tb_next)
            return None

        def interrupt(number: int, frame: FrameType | None) -> None:
            if asyncio.current_task(self._loop) is task:
                raise KeyboardInterrupt
            self._loop.call_soon_threadsafe(task.cancel)

        task = self._loop.create_task(statement())
        before = signal.signal(signal.SIGINT, interrupt)
        try:
            error = self._loop.run_until_complete(task)
        finally:
            signal.signal(signal.SIGINT, before)
        if isinstance(error, SystemExit):
            raise error
        if isinstance(error, KeyboardInterrupt) or (error and task.cancelling()):
            raise KeyboardInterrupt
        if error is not None:
            for line in "".join(traceback.format_exception(error)).rstrip("\n").split("\n"):
                print_line(line, sys.stderr)
        return error is None


@contextmanager
def _line_editing(namespace: Namespace, *, save_history: bool) -> Iterator[None]:
    try:
        import readline
    except ImportError:
        yield
        return
    readline.set_completer(rlcompleter.Completer(namespace).complete)
    is_libedit = "libedit" in (readline.__doc__ or "")
    readline.parse_and_bind("bind ^I rl_complete" if is_libedit else "tab: complete")
    readline.set_history_length(HISTORY_LINES)
    path = os.path.expanduser(HISTORY)
    with suppress(OSError):
        readline.read_history_file(path)
    try:
        yield
    finally:
        if save_history:
            with suppress(OSError):
                # What was typed may be secret.
                os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
                readline.write_history_file(path)

"""A real uvicorn on a free port of the loopback interface."""

import inspect
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import uvicorn

PROJECT = Path(__file__).resolve().parents[2]
PATIENCE = 200


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.05)


def ask(connection, method, path, body=None):
    connection.request(method, path, body)
    response = connection.getresponse()
    content = response.read()
    assert response.status == 200, content
    return json.loads(content)


class Server:
    def __init__(self, process, log, connections):
        self.process = process
        self._log = log
        self._connections = connections

    @property
    def output(self):
        return self._log.read_text()

    def wait_for_workers(self, count):
        wait_for(lambda: self.output.count("startup complete") >= count or self.process.poll() is not None)
        assert self.process.poll() is None, self.output
        wait_for(lambda: "running on" in self.output)
        self.port = int(re.search(r"running on http://127.0.0.1:(\d+)", self.output)[1])
        wait_for(self._accepts)

    def _accepts(self):
        with suppress(ConnectionRefusedError), closing(self.connect()) as connection:
            connection.connect()
            return True

    def connect(self):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        return self._connections.enter_context(closing(connection))


@contextmanager
def serving(app, folder, workers, environment, *options):
    """Each worker must shut down cleanly, and have logged no exception."""
    log = folder / "uvicorn.log"
    command = [sys.executable, "-m", "uvicorn", app, "--host", "127.0.0.1", "--port", "0", "--no-access-log"]
    command += [f"--workers={workers}", "--timeout-keep-alive=600"]
    # On a busy machine uvicorn would take a slow worker for a dead one. Older versions have no such option.
    # It waits this long for one that is killed just as it is asked, so this must be well below `PATIENCE`.
    if "timeout_worker_healthcheck" in inspect.signature(uvicorn.Config).parameters:
        command.append("--timeout-worker-healthcheck=40")
    with log.open("w") as output:
        process = subprocess.Popen(
            [*command, *options],
            cwd=PROJECT,
            env={**os.environ, **environment},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        with ExitStack() as connections:
            server = Server(process, log, connections)
            server.wait_for_workers(workers)
            yield server
        process.terminate()
        process.wait(PATIENCE)
        assert server.output.count("shutdown complete") == workers, server.output
        assert "Traceback" not in server.output, server.output
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()

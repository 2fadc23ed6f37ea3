"""A relay on loopback between a test's client and its own PostgreSQL, which can break a connection."""

import select
import socket
import threading
from contextlib import suppress


class Proxy:
    """Set `fault` to act once, on the next message from a client that contains `trigger`.

    `request lost`: the server never gets it. `request cut`: it gets half. `reply lost`: the server
    answers, and the client never hears. `request late`: the client is cut off, and the server gets the
    message only once `release` is set. `silence`: the server answers, and nothing more is relayed or closed.
    `stall`: the server gets all but the final Sync message, as from a client that stopped while sending.
    """

    SYNC_SIZE = 5

    def __init__(self, server_port):
        self.trigger = None
        self.fault = None
        self.then = lambda: None
        """Called once the fault has happened, before the client can notice."""
        self.refusing = False
        self.struck = threading.Event()
        self.release = threading.Event()
        self.requests = 0
        self._server_port = server_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._closing = False
        self._threads = [threading.Thread(target=self._accept, daemon=True)]
        self._threads[0].start()

    def close(self):
        self._closing = True
        self.release.set()
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _accept(self):
        while not self._closing:
            if select.select([self._listener], [], [], 0.05)[0]:
                client, _ = self._listener.accept()
                if self.refusing:
                    client.close()
                    continue
                self._threads.append(threading.Thread(target=self._relay, args=[client], daemon=True))
                self._threads[-1].start()

    def _relay(self, client):
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", self._server_port)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not self._closing:
                for source in select.select([client, server], [], [], 0.05)[0]:
                    data = source.recv(1 << 20)
                    if not data:
                        return
                    if source is client:
                        self.requests += 1
                        if self.fault and self.trigger in data:
                            return self._strike(client, server, data)
                    (server if source is client else client).sendall(data)

    def _strike(self, client, server, request):
        fault, self.fault = self.fault, None
        if fault == "request cut":
            server.sendall(request[: len(request) // 2])
        elif fault == "stall":
            server.sendall(request[: -self.SYNC_SIZE])
        elif fault in ("reply lost", "silence"):
            server.sendall(request)
            server.recv(1 << 20)
        if fault in ("request lost", "request cut", "reply lost"):
            server.shutdown(socket.SHUT_RDWR)
        self.then()
        if fault not in ("silence", "stall"):
            client.shutdown(socket.SHUT_RDWR)
        self.struck.set()
        if fault in ("request late", "silence", "stall"):
            self.release.wait()
        if fault == "request late":
            server.sendall(request)
            server.recv(1 << 20)

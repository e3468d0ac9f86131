"""A link to a port on loopback that can freeze, as a stopped process does: it goes silent, and stays open."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, target):
        self._target, self._listener = target, socket.create_server(("127.0.0.1", 0))
        self.port, self._sockets = self._listener.getsockname()[1], [self._listener]
        self.frozen, self._thawed = threading.Event(), threading.Event()
        self.freeze_at = None
        """Bytes from the client, at which the link freezes with the end of that transmission still to come."""
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            with each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self.thaw()

    def thaw(self):
        self._thawed.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._target))
                self._sockets += near, far
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, sink):
        with suppress(OSError):
            while data := source.recv(2**20):
                if self.freeze_at and self.freeze_at in data and not self.frozen.is_set():
                    sink.sendall(data[:-1])
                    data = data[-1:]
                    self.frozen.set()
                if self.frozen.is_set():
                    self._thawed.wait()
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

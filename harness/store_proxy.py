"""An HTTP proxy on loopback, in front of a store: it counts, delays and injects faults."""

import http.client
import io
import json
import random
import socket
import threading
import time
from collections import Counter
from contextlib import contextmanager, nullcontext, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

FAULTS = ("error", "throttle", "cut", "upload")
"""A 5xx reply; 503 SlowDown or 429; a request that is carried out, but whose reply breaks off half
way; and a request whose body breaks off half way, so that the store never sees it."""

_REPLIES = {
    "error": [(500, "InternalError"), (502, "BadGateway"), (503, "ServiceUnavailable")],
    "throttle": [(503, "SlowDown"), (429, "TooManyRequests")],
}
_HOP_BY_HOP = {"connection", "keep-alive", "transfer-encoding", "expect"}
_PIECE = 1 << 20


class StoreProxy:
    """Serves at `endpoint` within a `with` block. `requests` records (method, path and query).

    Each request waits `latency` seconds, and meets one of `faults` with a chance of `fault_rate`.
    Threads decide which request gets which draw, so no seed ensures that a rare kind is drawn.
    While the rate is above zero, each kind therefore also strikes the first request that it can.
    `rule(method, path, headers)` may return a fault's name, or (status, code, message, headers).
    So may `gate`, which takes the same and gives a context around the request, and may hold it up.
    """

    def __init__(self, upstream, *, latency=0.0, fault_rate=0.0, seed=0, faults=FAULTS):
        self.upstream = urlsplit(upstream).netloc
        self.latency, self.fault_rate, self.faults = latency, fault_rate, faults
        self.rule, self.gate = None, lambda method, path, headers: nullcontext()
        self.lock = threading.Lock()
        self.reset(seed)

    def __enter__(self):
        self._server = _Server(("127.0.0.1", 0), _Relay)
        self._server.proxy = self
        self.endpoint = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()

    def reset(self, seed=None):
        """Start counting afresh, and with a `seed`, drawing faults too."""
        self.requests, self.struck = [], Counter()
        self.bytes_read = self.bytes_written = self.most_at_once = self.at_once = 0
        if seed is not None:
            self._random = random.Random(seed)

    @contextmanager
    def failing(self, *fault, times=10**6, method=None, path="", after=0):
        """Give a fault's name, or (status, code, message), to the next requests that match."""
        seen = 0

        def rule(asked, target, headers):
            nonlocal seen
            if method in (None, asked) and path in target:
                seen += 1
                if after < seen <= after + times:
                    return fault[0] if len(fault) == 1 else fault
            return None

        self.rule = rule
        try:
            yield
        finally:
            self.rule = None

    def fault_for(self, method, path, headers, size):
        with self.lock:
            self.requests.append((method, path))
            fault = (self.rule and self.rule(method, path, headers)) or self._drawn(size)
            if fault:
                self.struck[fault if isinstance(fault, str) else fault[1]] += 1
            return self._random.choice(_REPLIES[fault]) if fault in list(_REPLIES) else fault

    def _drawn(self, size):
        possible = [name for name in self.faults if name != "upload" or size]
        if not (self.fault_rate and possible):
            return None
        if owed := [name for name in possible if name not in self.struck]:
            return "upload" if "upload" in owed else owed[0]
        return self._random.choice(possible) if self._random.random() < self.fault_rate else None

    def count(self, read=0, written=0, running=0):
        with self.lock:
            self.bytes_read += read
            self.bytes_written += written
            self.at_once = max(self.at_once + running, 0)
            self.most_at_once = max(self.most_at_once, self.at_once)


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, request, address):
        """Clients are killed, and give up, in the middle of requests."""


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.proxy = self.server.proxy
        self.store = http.client.HTTPConnection(self.proxy.upstream)

    def finish(self):
        self.store.close()
        super().finish()

    def log_message(self, *words):
        pass

    def relay(self):
        self.body, size = self._request_body()
        asked = self.command, self.path, self.headers
        with self.proxy.gate(*asked) as fault:
            self._answer(size, fault or self.proxy.fault_for(*asked, size))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def _answer(self, size, fault):
        self.proxy.count(running=1)
        try:
            time.sleep(self.proxy.latency)
            if fault == "upload":
                self._pass_body(size // 2, len)
                self._hang_up()
            elif isinstance(fault, tuple):
                self._pass_body(size, len)
                self._refuse(*fault)
            else:
                self._pass_reply(self._ask(size), cut=fault == "cut")
        finally:
            self.proxy.count(running=-1)

    def _request_body(self):
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile, int(self.headers.get("Content-Length", 0))
        body = bytearray()
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:size]
        self.rfile.readline()
        self.headers["Content-Length"] = str(len(body))
        return io.BytesIO(body), len(body)

    def _ask(self, size):
        # The Host header stays, since it is signed.
        self.store.putrequest(self.command, self.path, skip_host=True, skip_accept_encoding=True)
        for name, value in self.headers.items():
            if name.lower() not in _HOP_BY_HOP:
                self.store.putheader(name, value)
        self.store.endheaders()
        self._pass_body(size, self.store.send)
        return self.store.getresponse()

    def _pass_body(self, size, send):
        while size:
            if not (piece := self.body.read(min(size, _PIECE))):
                raise ConnectionError("the client has gone")
            self.proxy.count(written=len(piece))
            send(piece)
            size -= len(piece)

    def _pass_reply(self, reply, cut):
        headers = {k: v for k, v in reply.getheaders() if k.lower() not in _HOP_BY_HOP}
        left, body = reply.length, b""
        if left is None:
            body = reply.read()
            left = headers["Content-Length"] = len(body)
        if cut:
            left //= 2
        if left or not cut:
            self._begin(reply.status, headers)
        while left and (piece := body[:left] or reply.read(min(left, _PIECE))):
            self.proxy.count(read=len(piece))
            self.wfile.write(piece)
            left -= len(piece)
        reply.close()
        if cut or left:
            self._hang_up()

    def _refuse(self, status, code, message="", headers=None):
        if "/storage/v1/" in self.path:
            text = json.dumps({"error": {"message": message, "errors": [{"reason": code}]}})
        else:
            text = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
        self._begin(status, {"Content-Length": len(text.encode()), **(headers or {})})
        if self.command != "HEAD":
            self.wfile.write(text.encode())

    def _begin(self, status, headers):
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def _hang_up(self):
        self.close_connection = True
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)

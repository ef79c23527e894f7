"""A small loopback HTTP server."""

import contextlib
import http.server
import json
import ssl
import threading
from typing import NamedTuple


class Request(NamedTuple):
    path: str
    headers: dict
    body: bytes


class Server(http.server.ThreadingHTTPServer):
    """`answer` takes a Request, and returns a body or (status, body) or (status, body, headers)."""

    request_queue_size = 128

    def __init__(self, answer, *, tls=None, address=("127.0.0.1", 0)):
        super().__init__(address, _Handler)
        self.answer, self.url = answer, f"http{'s' * bool(tls)}://{address[0]}:{self.server_port}"
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*tls)
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(OSError):  # the client was killed, or gave up
            super().handle()

    def do_GET(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answer = self.server.answer(Request(self.path, dict(self.headers), sent))
        status, body, headers = (*answer, {})[:3] if isinstance(answer, tuple) else (200, answer, {})
        kind = "text/plain; version=0.0.4" if isinstance(body, str) else "application/json"
        data = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.send_response(status)
        for name, value in ({"Content-Type": kind, "Content-Length": len(data)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    do_POST = do_GET

    def log_message(self, *_):
        pass

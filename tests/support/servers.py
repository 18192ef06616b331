"""A web server on loopback that serves byte ranges, and fails when told to. It runs in its own process."""

import json
import re
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

_FAULTS = "busy", "drop", "cut", "denied", "headless"


@contextmanager
def serving(folder):
    """Yield the server's "host:port". A path may start with a fault: /busy/, /drop/, /cut/, /denied/ or /headless/."""
    with subprocess.Popen(
        [sys.executable, __file__, str(folder)], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


def counts(host):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{host}/counts") as answer:
        return json.load(answer)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True  # It would hold each answer back for 40 ms.

    def log_message(self, *_):
        pass

    def do_GET(self):
        seen, parts = self.server.counts, urlsplit(self.path).path.strip("/").split("/")
        if parts == ["counts"]:
            return self._answer(200, json.dumps(seen).encode())
        file, fault = self.server.folder.joinpath(*parts[parts[0] in _FAULTS :]), parts[0]
        file = file if file.exists() else self.server.folder / parts[-1]
        seen["requests"] += 1
        if fault == "denied" or not file.is_file():
            return self._answer(403 if fault == "denied" else 404, b"")
        # Faults come in the first two requests, and then further and further apart.
        failing = fault in ("busy", "drop", "cut") and seen["requests"] in (1, 2, 9, 16, 17, 25, 36, 49, 64)
        seen["faults"] += failing
        if failing and fault == "busy":
            return self._answer(503, b"")
        if failing and fault == "drop":
            self.close_connection = True
            return self.connection.shutdown(socket.SHUT_RDWR)
        content = file.read_bytes()
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start, stop = (int(wanted[1]), min(int(wanted[2]) + 1, len(content))) if wanted else (0, len(content))
        seen["bytes"] += (stop - start) * (self.command == "GET")
        headers = {"Content-Range": f"bytes {start}-{stop - 1}/{len(content)}"} if wanted else {}
        self._answer(206 if wanted else 200, content[start:stop], headers, cut=failing)

    def do_HEAD(self):
        if self.path.startswith("/headless/"):
            return self._answer(403, b"")
        self.do_GET()

    def _answer(self, status, body, headers=None, cut=False):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "Accept-Ranges": "bytes", **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if cut else body)
        self.close_connection |= cut


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.folder, server.counts = Path(sys.argv[1]), {"requests": 0, "faults": 0, "bytes": 0}
    print(f"127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()

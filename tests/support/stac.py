"""STAC documents, and a server of them on loopback that answers by a test's own rule."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit


def item(name, day=1, links=(), **assets):
    """An asset is an href, or a dictionary with one. By default there is one, called data."""
    assets = assets or {"data": f"{name}.tif"}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "geometry": None,
        "links": list(links),
        "properties": {"datetime": f"2024-03-{day:02}T10:00:00Z"},
        "assets": {key: one if isinstance(one, dict) else {"href": str(one)} for key, one in assets.items()},
    }


def link(relation, href, **fields):
    return {"rel": relation, "href": str(href), **fields}


def page(items, *links):
    return {"type": "FeatureCollection", "features": list(items), "links": list(links)}


def catalogue(*links, **fields):
    return {"type": "Catalog", "stac_version": "1.0.0", "id": "all", "links": list(links), **fields}


def save(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))
    return str(path)


@contextmanager
def answering(routes):
    """Yield the base URL, and the list of requests.

    A path's route is a document, (status, headers, bytes), or a function of the request that returns either.
    """
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url, sent = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = SimpleNamespace(
                method=self.command,
                path=url.path,
                query=dict(parse_qsl(url.query)),
                body=json.loads(sent or "{}"),
                headers=self.headers,
            )
            requests.append(request)
            answer = routes.get(url.path, (404, {}, b""))
            answer = answer(request) if callable(answer) else answer
            status, headers, body = (
                answer if isinstance(answer, tuple) else (200, {}, json.dumps(answer).encode())
            )
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()

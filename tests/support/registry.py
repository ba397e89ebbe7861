"""A server on loopback that answers as a schema registry's HTTP API does."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class SchemaRegistry:
    """`entries` maps a path such as `/schemas/ids/7` to its reply."""

    def __init__(self, entries):
        self.entries = entries
        self.requests = []  # (path, Authorization header)
        self.is_down = False
        self.missing = 404, {"error_code": 40403, "message": "Schema not found"}
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                path = self.path.partition("?")[0]
                registry.requests.append((path, self.headers["authorization"]))
                if registry.is_down:
                    status, reply = 503, {}
                elif path in registry.entries:
                    status, reply = 200, registry.entries[path]
                else:
                    status, reply = registry.missing
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(reply).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

"""HTTP servers on loopback whose answers a test scripts."""

import json
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: object
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def form(self):
        return dict(parse_qsl(self.body.decode()))


@dataclass
class Reply:
    """With `cut`, only so many bytes are sent. With `stall`, the line then stays open and silent."""

    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    cut: int | None = None
    stall: bool = False


SILENCE = Reply(status=0, stall=True)


def ranged(request, content):
    """A file's content, or the part that the request asks for."""
    if not (wanted := request.headers["Range"]):
        return Reply(content)
    first, last = wanted.removeprefix("bytes=").split("-")
    first, last = int(first), min(int(last or len(content)), len(content) - 1)
    if first >= len(content):
        return Reply(status=416)
    return Reply(content[first : last + 1], 206, {"Content-Range": f"bytes {first}-{last}/{len(content)}"})


class Web(ThreadingHTTPServer):
    """`answer` takes a Request, and gives a Reply, bytes, data to send as JSON, or None for 404.

    With an SSL context as `tls`, it speaks HTTPS.
    """

    def __init__(self, answer, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer, self.requests, self.sent = answer, [], 0
        self.closing = threading.Event()
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self.server_port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def asked(self, part):
        return [each for each in self.requests if part in each.path]

    def close(self):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        request = Request(self.command, address.path, dict(parse_qsl(address.query)), self.headers, body)
        self.server.requests.append(request)
        reply = self.server.answer(request)
        if not isinstance(reply, Reply):
            reply = Reply(status=404) if reply is None else Reply(reply)
        content = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        if reply.status:
            self.send_response(reply.status)
            for name, value in ({"Content-Length": len(content)} | reply.headers).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.server.sent += len(content[: reply.cut])
            self.wfile.write(content[: reply.cut])
        if reply.stall:
            self.server.closing.wait(60)

    do_POST = do_HEAD = do_GET

    def log_message(self, *_):
        pass

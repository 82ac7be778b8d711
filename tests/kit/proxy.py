"""A proxy on loopback, which leads only to the servers that it is given."""

import base64
import select
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Proxy(ThreadingHTTPServer):
    """With a `login` of the form USER:PASSWORD, it answers 407 to whoever lacks that."""

    def __init__(self, servers, login=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.ports = {f"127.0.0.1:{each.server_port}": each.server_port for each in servers}
        self.login = login and f"Basic {base64.b64encode(login.encode()).decode()}"
        self.address, self.asked = f"127.0.0.1:{self.server_port}", []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_CONNECT(self):
        """Only tunnels are let through. A plain request is refused in the same ways as one."""
        self.server.asked.append(self.path)
        if self.headers["Proxy-Authorization"] != self.server.login:
            return self.send_error(407)
        if self.path not in self.server.ports:
            return self.send_error(403)
        with socket.create_connection(("127.0.0.1", self.server.ports[self.path])) as far:
            self.send_response(200)
            self.end_headers()
            other = {far: self.connection, self.connection: far}
            while ready := select.select(list(other), [], [], 10)[0]:
                try:
                    if not (data := ready[0].recv(2**16)):
                        break
                    other[ready[0]].sendall(data)
                except ConnectionError:
                    break
        return None

    do_GET = do_POST = do_HEAD = do_CONNECT

    def log_message(self, *_):
        pass

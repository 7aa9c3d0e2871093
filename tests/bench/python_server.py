"""Python's own server with keep-alive, which writes head and body apart: python -m bench.python_server PORT FOLDER"""

import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from rig.process import LOOPBACK


class Handler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, format: str, *args: object) -> None:
        """A line for each request would be most of its cost."""


class Server(ThreadingHTTPServer):
    request_queue_size = 128


if __name__ == "__main__":
    Server((LOOPBACK, int(sys.argv[1])), partial(Handler, directory=sys.argv[2])).serve_forever()

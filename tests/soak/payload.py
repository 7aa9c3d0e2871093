"""Bytes that both ends can work out from a seed, and connections whose end says how they ended."""

import random
import socket
import struct

# What a TCP client sends first: the seed and the size of what follows.
TCP_HEADER = struct.Struct("!QQ")
# How the backend starts a line of its output that must fail the soak.
VIOLATION = "violation: "


def payload(seed: int, size: int) -> bytes:
    return random.Random(seed).randbytes(size)


def reset_on_close(connection: socket.socket, reset: bool = True) -> None:
    """With this on, giving up or being killed is a reset. So a clean end that comes early is the sidecars' doing."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))

"""A TCP relay that holds every byte for half a round trip: python -m bench.delay PORT TARGET_PORT ROUND_TRIP_MS"""

import queue
import socket
import sys
import threading
import time
from contextlib import suppress

from rig.process import KIB, LOOPBACK

READ_BYTES = 256 * KIB
# The line holds this many units, and a read takes at least one. At 25 ms that is room for over 2 GB/s.
UNIT_BYTES, UNITS = 16 * KIB, 4096


def carry(source: socket.socket, sink: socket.socket, delay: float) -> None:
    line: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
    room = threading.Semaphore(UNITS)

    def units(data: bytes) -> int:
        return 1 + len(data) // UNIT_BYTES

    def read() -> None:
        with suppress(OSError):
            while data := source.recv(READ_BYTES):
                line.put((time.monotonic() + delay, data))
                for _ in range(units(data)):
                    room.acquire()
        line.put((time.monotonic() + delay, b""))

    threading.Thread(target=read, daemon=True).start()
    try:
        while True:
            due, data = line.get()
            if (early := due - time.monotonic()) > 0:
                time.sleep(early)
            if not data:
                return sink.shutdown(socket.SHUT_WR)
            sink.sendall(data)
            room.release(units(data))
    except OSError:
        with suppress(OSError):
            source.shutdown(socket.SHUT_RDWR)
        room.release(UNITS)


def relay(near: socket.socket, target: int, delay: float) -> None:
    with near, socket.create_connection((LOOPBACK, target)) as far:
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        back = threading.Thread(target=carry, args=(far, near, delay), daemon=True)
        back.start()
        carry(near, far, delay)
        back.join()


def main() -> None:
    port, target, round_trip_ms = map(int, sys.argv[1:])
    with socket.create_server((LOOPBACK, port)) as listener:
        while True:
            threading.Thread(
                target=relay, args=(listener.accept()[0], target, round_trip_ms / 2000), daemon=True
            ).start()


if __name__ == "__main__":
    main()

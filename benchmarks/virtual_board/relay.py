"""Joins its standard input and output to a port on loopback: `relay.py PORT`.

qemu starts one for each connection that a board makes to the broker on this machine.
"""

import contextlib
import os
import select
import socket
import sys

if __name__ == "__main__":
    with (
        contextlib.suppress(OSError),
        socket.create_connection(("127.0.0.1", int(sys.argv[1]))) as broker,
    ):
        onward = {0: broker.fileno(), broker.fileno(): 1}
        while data := os.read(source := select.select(list(onward), [], [])[0][0], 4096):
            while data:
                data = data[os.write(onward[source], data) :]

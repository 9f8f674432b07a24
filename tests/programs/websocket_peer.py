"""Both ends of a WebSocket echo service: `serve PORT` or `call PORT`."""

import os
import sys

from websockets.sync import client, server


def echo(socket):
    for message in socket:
        socket.send(message)


def serve(port):
    server.serve(echo, "127.0.0.1", port, subprotocols=["chat"]).serve_forever()


def call(port, depth=3):
    """Keeps `depth` connections open at once."""
    with client.connect(f"ws://127.0.0.1:{port}/", subprotocols=["chat"], proxy=None) as socket:
        if depth > 1:
            call(port, depth - 1)
        socket.send("hello")
        socket.send(os.urandom(500_000))
        heard = socket.recv(10), len(socket.recv(10))
    print(socket.subprotocol, *heard, socket.close_code)


{"serve": serve, "call": call}[sys.argv[1]](int(sys.argv[2]))

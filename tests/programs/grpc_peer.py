"""Both ends of a gRPC echo service whose messages are plain bytes: `serve PORT` or `call PORT`."""

import queue
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc


def unary(request, context):
    if request == b"missing":
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
    if request == b"deadline":
        return b"deadline passed on" if 0 < context.time_remaining() <= 10.1 else b"deadline lost"
    context.set_trailing_metadata([("note", "trailer")])
    return request


def serve(address):
    methods = {
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _: requests),
    }
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("test.Echo", methods)])
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


def call(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        echo = channel.unary_unary("/test.Echo/Unary")
        answer, ended = echo.with_call(b"x" * 3_000_000, timeout=10)
        print("unary", len(answer), dict(ended.trailing_metadata())["note"])
        print(echo(b"deadline", timeout=10).decode())

        # Each message is sent only when the last has come back.
        outbox = queue.Queue()
        answers = channel.stream_stream("/test.Echo/Chat")(iter(outbox.get, None), timeout=10)
        heard = []
        for word in (b"a", b"b", b"c"):
            outbox.put(word)
            heard.append(next(answers).decode())
        outbox.put(None)
        print("chat", *heard, *answers)

        error = echo.future(b"missing", timeout=10).exception()
        print(error.code().name, error.details())
        error = echo.future(b"one too many", timeout=10).exception()
        metadata = dict(error.trailing_metadata())
        print(error.code().name, metadata["spillway-outcome"], "pushback" * ("grpc-retry-pushback-ms" in metadata))


{"serve": serve, "call": call}[sys.argv[1]](f"127.0.0.1:{sys.argv[2]}")

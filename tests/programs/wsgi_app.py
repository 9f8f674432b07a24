"""A WSGI application for gunicorn. Each worker that loads it leaves a file in the folder that READY_FOLDER names."""

import os
import time
from pathlib import Path

IMAGE = '<svg xmlns="http://www.w3.org/2000/svg" width="8" height="8"><rect width="8" height="8"/></svg>'


def sleep():
    time.sleep(0.02)
    return "text/plain", "ok"


def compute():
    """Holds the GIL for a fixed amount of work, so that all of a worker's threads share one core."""
    total = 0
    for number in range(200_000):
        total += number * number
    return "text/plain", str(total)


def cpu_seconds():
    return "text/plain", str(time.process_time())


def gallery(count):
    images = "".join(f'<img src="/image/{number}">' for number in range(int(count)))
    return "text/html", f'<!doctype html><link rel="icon" href="data:,">{images}'


def image(_number):
    """Slow enough that a browser on a busy machine still asks faster than the workers answer."""
    time.sleep(0.1)
    return "image/svg+xml", IMAGE


ROUTES = {"sleep": sleep, "compute": compute, "cpu-seconds": cpu_seconds, "gallery": gallery, "image": image}


def application(environ, start_response):
    route, *arguments = environ["PATH_INFO"].strip("/").split("/")
    content_type, text = ROUTES[route](*arguments)
    body = text.encode()
    start_response("200 OK", [("Content-Type", content_type), ("Content-Length", str(len(body)))])
    return [body]


Path(os.environ["READY_FOLDER"], str(os.getpid())).touch()

"""Real web servers."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from deltalock import Lock
from support import DEADLINE, Serve, is_free

APPS = Path(__file__).with_name("apps")


@pytest.mark.parametrize("worker", ["sync", "gthread --threads=4", "gevent", "gevent --preload"])
def test_gunicorn_loses_no_update(serve: Serve, segment: str, worker: str) -> None:
    Path(f"{segment}.count").write_text("0")
    server = serve(
        "gunicorn", "--workers=2", f"--chdir={APPS}", "-k", *worker.split(), "on_wsgi:app"
    )
    with ThreadPoolExecutor(8) as pool:
        assert sorted(map(int, pool.map(server.get, ["/count"] * 40))) == [*range(1, 41)]


def test_a_gevent_worker_answers_while_requests_wait(serve: Serve, segment: str) -> None:
    Path(f"{segment}.count").write_text("0")
    server = serve("gunicorn", "--workers=1", f"--chdir={APPS}", "-k", "gevent", "on_wsgi:app")
    with ThreadPoolExecutor(3) as pool:
        with Lock("a"):
            answers = [pool.submit(server.get, "/count") for _ in range(3)]
            assert [server.line() for _ in answers] == ["asking"] * 3
            assert server.get("/health") == "0" and not any(answer.done() for answer in answers)
        assert sorted(answer.result(DEADLINE) for answer in answers) == ["1", "2", "3"]


def test_a_fastapi_dependency_holds_for_the_whole_request(serve: Serve) -> None:
    server = serve("uvicorn", "--no-access-log", f"--app-dir={APPS}", "on_fastapi:app")
    with ThreadPoolExecutor(8) as pool:
        for path in "/lock", "/gpu":
            assert set(pool.map(server.get, [path] * 40)) == {"1"}
        request = pool.submit(server.get, "/long")
        ended, free = server.line(), is_free()
        server.get("/finish")
        assert (ended, free) == ("its thread has ended", False)
        request.result(DEADLINE)
    with Lock("a", timeout=DEADLINE) as held:
        assert not held.owner_died

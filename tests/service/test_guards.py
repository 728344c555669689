"""Who may start a service, and who may ask it."""

import sys

import pytest

from tests.archive.recordings import fleet
from tests.series import HUNG

TOKEN = "s3cret-é"
ROUTES = ["/", "/events", "/assets", "/metrics", "/docs", "/openapi.json"]


def test_the_token_guards_all_but_the_health_check(serve):
    served, rows = serve(token=TOKEN), fleet(1100)[:4]
    bearer = {"Authorization": f"Bearer {TOKEN}".encode(), "Host": "plant.example"}
    for wrong in (
        {},
        {"auth": (TOKEN.encode(), b"")},
        *({"headers": {"Authorization": each}} for each in ("Bearer s3cret", "Basic é")),
    ):
        assert {served.get(route, **wrong).status_code for route in ROUTES} == {401}
        assert {served.post(route, rows, **wrong).status_code for route in ("/rows", "/repairs")} == {401}
    assert served.get("/healthz").status_code == 200
    assert served.get("/").headers["WWW-Authenticate"].startswith("Basic")
    assert served.post("/rows", rows, headers=bearer).status_code == 200
    assert "tsad_rows_taken_total 4.0" in served.get("/metrics", auth=(b"anyone", TOKEN.encode())).text
    served.process.terminate()
    served.process.join(HUNG)
    assert served.process.exitcode == 143
    assert "s3cret" not in served.log.read_text()


def test_another_site_can_neither_post_nor_read(serve):
    served, rows = serve(), fleet(1100)[:4]
    for headers in (
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
        {"Host": "other.example", "Origin": "http://other.example", "Sec-Fetch-Site": "same-origin"},
    ):
        assert served.post("/rows", rows, headers=headers).status_code == 403
        assert served.get("/events", headers=headers).status_code == 403
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert served.post("/rows", rows, headers=link).status_code == 403
    assert "tsad_rows_taken_total 0.0" in served.get("/metrics", headers=link).text
    assert served.post("/rows", rows, headers={"Origin": served.url}).status_code == 200


def test_a_second_server_on_the_folder_or_the_port_is_refused(serve, cli, fleet_path, tmp_path):
    port = serve().url.rpartition(":")[2]
    assert (
        "another service is using"
        in cli("serve", fleet_path, "--state", tmp_path / "state", "--port", 0).refusal
    )
    assert "cannot listen" in cli("serve", fleet_path, "--state", tmp_path / "other", "--port", port).refusal


@pytest.mark.parametrize("token", ["", " "])
def test_off_loopback_it_needs_a_token(cli, fleet_path, tmp_path, monkeypatch, token):
    monkeypatch.setenv("TSAD_TOKEN", token)
    monkeypatch.setattr("socket.create_server", lambda *_, **__: pytest.fail("it would have listened"))
    assert "set TSAD_TOKEN" in cli("serve", fleet_path, "--state", tmp_path, "--host", "0.0.0.0").refusal


def test_without_the_extra_it_says_what_to_install(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    monkeypatch.delitem(sys.modules, "tsad.service.server", raising=False)
    assert "pip install 'tspme-ad[serve]'" in cli("serve", "model.tsad", "--state", tmp_path).refusal

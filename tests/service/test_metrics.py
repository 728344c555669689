"""Debian's Prometheus scrapes the service, and accepts its metrics and the manual's rules."""

import json
import re
import shutil
import socket
import subprocess
import time
from contextlib import suppress

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from serving.receiver import SECRET, Receiver
from tests.archive.recordings import fleet
from tests.conftest import ROOT
from tests.series import HUNG

needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")), reason="needs Debian's prometheus"
)


def test_the_metrics_say_how_things_stand_even_after_a_restart(serve, fleet_model):
    rows = fleet(1400)[:2300]
    rows.loc[200:300, "b"] += 8
    with Receiver(400, "hang", "hang") as receiver:
        served = serve("--webhook", receiver.url)
        last = served.push(rows)
        served.post("/rows", rows[:7].assign(a="x"))
        receiver.wait_for(lambda: receiver.tried[1:])
        text = served.get("/metrics").text
        for line in ("rows_taken_total 2300", "rows_refused_total 7", "messages_refused_total 1"):
            assert f"tsad_{line}.0\n" in text
        served.kill()
        text = serve("--webhook", receiver.url).get("/metrics").text
    found = {
        (each.name, *each.labels.values()): each.value
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }
    assert found["tsad_score", "q"] == pytest.approx(
        [each for each in last if each["series"] == "q"][-1]["score"]
    )
    assert found["tsad_threshold", "q"] == fleet_model.threshold["q"]
    assert found["tsad_last_row_timestamp_seconds", "q"] == fleet(1400)["time"][2299].timestamp()
    assert found["tsad_outbox_length",] >= 1
    assert SECRET not in text


@needs_prometheus
def test_prometheus_scrapes_it_and_accepts_the_rules(serve, tmp_path):
    served = serve(token="t")
    served.session.auth = ("", "t")
    served.push(fleet(1100)[:2050])
    subprocess.run(["promtool", "check", "metrics"], input=served.get("/metrics").content, check=True)
    rules = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/going-live.md").read_text(), re.DOTALL)[1]
    (tmp_path / "rules.yml").write_text(rules)
    job = {"job_name": "tsad", "scrape_interval": "1s", "authorization": {"credentials": "t"}}
    job["static_configs"] = [{"targets": [served.url.removeprefix("http://")]}]
    (config := tmp_path / "prometheus.yml").write_text(
        json.dumps({"scrape_configs": [job], "rule_files": ["rules.yml"]})
    )
    subprocess.run(["promtool", "check", "config", config], check=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = [
        f"--config.file={config}",
        f"--storage.tsdb.path={tmp_path}/db",
        f"--web.listen-address={address}",
        "--scrape.discovery-reload-interval=100ms",  # or it waits five seconds for its first target
    ]
    with subprocess.Popen(["prometheus", *options]) as prometheus:
        try:
            found, deadline = [], time.monotonic() + HUNG
            while not found and prometheus.poll() is None and time.monotonic() < deadline:
                time.sleep(0.2)
                with suppress(requests.RequestException):
                    answer = requests.get(f"http://{address}/api/v1/query?query=tsad_score", timeout=HUNG)
                    found = answer.json()["data"]["result"]
        finally:
            prometheus.kill()
    assert {each["metric"]["series"] for each in found} == {"p", "q"}

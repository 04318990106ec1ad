"""The alert rules and the Grafana dashboard, against a real Prometheus."""

import json
import re
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import yaml

from hhhd.export.metrics import CONTENT_TYPE, render
from tests.support.needs import PROJECT
from tests.support.servers import Prometheus, needs_prometheus
from tests.support.snapshots import VICTIM, full_snapshot

pytestmark = needs_prometheus

PROMETHEUS = PROJECT / "deploy/prometheus"
DASHBOARD = json.loads((PROJECT / "deploy/grafana/hhhd.json").read_text())
RULES = [
    rule
    for group in yaml.safe_load((PROMETHEUS / "hhhd.rules.yml").read_text())["groups"]
    for rule in group["rules"]
]


def test_promtool_accepts_the_config_and_every_rule_passes_its_test():
    for arguments in ("check config prometheus.yml", "test rules hhhd.rules.test.yml"):
        subprocess.run(["promtool", *arguments.split()], cwd=PROMETHEUS, check=True)
    tested = re.findall(r"alertname: (\w+)", (PROMETHEUS / "hhhd.rules.test.yml").read_text())
    assert set(tested) == {rule["alert"] for rule in RULES}


def test_no_two_panels_share_an_id_or_a_place():
    panels = DASHBOARD["panels"]
    cells = [
        (place["x"] + across, place["y"] + down)
        for place in (panel["gridPos"] for panel in panels)
        for across in range(place["w"])
        for down in range(place["h"])
    ]
    assert len(set(cells)) == len(cells)
    assert len({panel["id"] for panel in panels}) == len(panels)


class Scrape(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", CONTENT_TYPE)
        self.end_headers()
        self.wfile.write(render(full_snapshot(), 4096))


@contextmanager
def scrape_target():
    with HTTPServer(("127.0.0.1", 0), Scrape) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def as_grafana_sends(query):
    values = {"$instance": ".*", "$detector": ".*", "$__rate_interval": "1m"}
    return re.sub(r"\$\w+", lambda variable: values[variable[0]], query)


def test_every_query_of_the_dashboard_and_the_rules_finds_its_series(tmp_path):
    with (
        scrape_target() as address,
        Prometheus(tmp_path, address, rule_files=[PROMETHEUS / "hhhd.rules.yml"]) as prometheus,
    ):
        prometheus.wait_for(f'ALERTS{{alertname="HhhdIncident", prefix="{VICTIM}"}}')
        for panel in DASHBOARD["panels"]:
            for target in panel.get("targets", ()):
                rows = prometheus.wait_for(as_grafana_sends(target["expr"]))
                legend = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
                assert set(legend) <= set(rows[0][0])
                if panel["type"] == "table":
                    assert {labels.get("name") for labels, _ in rows} == {"customer-a"}
        for variable in DASHBOARD["templating"]["list"][1:]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert label in prometheus.wait_for(as_grafana_sends(series))[0][0]
        scraped = {labels["__name__"] for labels, _ in prometheus.query('{job="hhhd"}')}
    assert set(re.findall(r"hhhd_\w+", json.dumps(RULES))) <= scraped

"""packaging/alerts.yml under promtool, fed with the page of a real daemon."""
import json
import re
import shutil
import subprocess
import time

import pytest

from harness import PATIENCE, SOURCE, configure, wait_until
from nodes import HTTP, metrics, start_daemons, status, wait_for_peer

PROMTOOL = shutil.which("promtool")
pytestmark = pytest.mark.skipif(PROMTOOL is None, reason="this takes promtool")
RULES = SOURCE / "packaging/alerts.yml"

# For each alert: how the series that is to set it off begins, and its values, one a minute.
TROUBLE = {
    "MuckleUnreachable": ("up{", "0x20"),
    "MucklePeerDown": ("muckle_peer_up", "0x20"),
    "MuckleRoutersGetNoKeys": ("muckle_far_sae_ready", "0x20"),
    "MuckleRouterRefused": ("muckle_sae_refused_total", "0+1x20"),
    "MuckleKeyOverdue": ("muckle_output_key_age_seconds", "0+60x20"),
    "MuckleDuplicateNode": ("muckle_peer_duplicate", "0x17 1 0 0"),
    "MuckleOutputLapsed": ("muckle_peer_lapses_total", "0x15 1x4"),
    "MuckleRekeysFailing": ("muckle_peer_failures_total", "0+1x20"),
    "MuckleWithoutQkd": ('muckle_peer_key_source{peer="bob",source="qkd"}', "1x5 stale"),
    "MuckleKmeUnreachable": ("muckle_kme_reachable", "0x20"),
    "MuckleKmeFailing": ("muckle_kme_peers_without_keys", "1x20"),
    "MuckleQkdShortage": ("muckle_kme_shortage", "0x14 1 0x4"),
    "MuckleKmeStockLow": ("muckle_peer_kme_stock_keys", "3x20"),
    "MuckleReloadFailed": ("muckle_reload_failed", "1x20"),
    "MuckleExpiresSoon": ('muckle_expiry_timestamp_seconds{what="crl"', f"{29 * 86400}x20"),
    "MucklePeerCertificateExpiresSoon": ("muckle_peer_certificate_expiry", f"{29 * 86400}x20"),
}


def promtool(*words, input=None):
    done = subprocess.run([PROMTOOL, *words], input=input, capture_output=True, timeout=PATIENCE)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def case(page, alert=None):
    """Only that alert fires. promtool's clock starts at 0, so dates are moved back."""
    start, values = TROUBLE.get(alert, ("none", ""))
    steady = {name: float(value) - (time.time() if "timestamp" in name else 0) for name, value in page.items()}
    firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
    return {"interval": "1m",
            "input_series": [{"series": name, "values": values if name.startswith(start) else f"{value:.0f}x20"}
                             for name, value in steady.items()],
            "promql_expr_test": [{"expr": 'group by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "20m",
                                  "exp_samples": firing}]}


def test_each_alert_fires_for_its_trouble_and_for_no_other(make_lab, tmp_path):
    lab = make_lab("--key-service")
    configure(lab.alice, "node", metrics=lab.port + 2, crl=lab.dir / "ca/crl.pem")
    configure(lab.kme, "link west-east", rate=1, store=50, fill=50)
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    start_daemons(lab)
    wait_for_peer(lab.alice, kme_stock=49)
    wait_until(lambda: status(lab.alice)["healthy"])
    promtool("check", "metrics", input=HTTP.open(f"http://127.0.0.1:{lab.port + 2}/metrics").read())

    page = {**metrics(lab.port + 2), 'up{job="muckle"}': "1"}
    assert page['muckle_kme_drawn_total{kme=""}'] == page['muckle_peer_kme_up{peer="bob",kme=""}'] == "1"
    assert set(re.findall(r"alert: (\w+)", RULES.read_text())) == set(TROUBLE)
    (tests := tmp_path / "tests.json").write_text(json.dumps(
        {"rule_files": [str(RULES)], "tests": [case(page, alert) for alert in (None, *TROUBLE)]}))
    promtool("check", "rules", RULES)
    promtool("test", "rules", tests)

# Prometheus rules for Muckle's metrics. List this file under rule_files, and name the scrape job "muckle".
groups:
  - name: muckle
    rules:
      - alert: MuckleUnreachable
        expr: up{job="muckle"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer."
      - alert: MucklePeerDown
        expr: muckle_peer_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} is down; 'muckle status' has the reason."
      - alert: MuckleRoutersGetNoKeys
        expr: muckle_far_sae_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No key can be drawn for {{ $labels.sae }} at {{ $labels.peer }}; 'muckle status' has the reason."
      - alert: MuckleRouterRefused
        expr: increase(muckle_sae_refused_total[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "The requests of {{ $labels.sae }} keep being refused; the log has the causes."
      - alert: MuckleKeyOverdue
        expr: muckle_output_key_age_seconds > ignoring (output) group_left muckle_peer_max_key_age_seconds + 5
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.output }} key for {{ $labels.peer }} is past max_key_age, and cannot be withdrawn."
      - alert: MuckleDuplicateNode
        expr: max_over_time(muckle_peer_duplicate[5m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "Two machines run as {{ $labels.peer }}; the log has both addresses."
      - alert: MuckleOutputLapsed
        expr: increase(muckle_peer_lapses_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Something else has changed an output for {{ $labels.peer }}."
      - alert: MuckleRekeysFailing
        expr: increase(muckle_peer_failures_total[30m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Rekeys with {{ $labels.peer }} keep failing."
      # Only for a peer that has had QKD in the past day, so that qkd = off stays quiet.
      - alert: MuckleWithoutQkd
        expr: >-
          muckle_peer_up == 1
          and ignoring (source) max_over_time(muckle_peer_key_source{source="qkd"}[1d])
          unless ignoring (source) muckle_peer_key_source{source="qkd"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The keys for {{ $labels.peer }} no longer have a QKD key in them."
      - alert: MuckleKmeUnreachable
        expr: muckle_kme_reachable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The key manager {{ $labels.kme }} of {{ $labels.instance }} does not answer."
      - alert: MuckleKmeFailing
        expr: muckle_kme_peers_without_keys > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The key manager {{ $labels.kme }} of {{ $labels.instance }} gives no keys for {{ $value }} peers."
      # A shortage comes and goes with each rekey.
      - alert: MuckleQkdShortage
        expr: max_over_time(muckle_kme_shortage[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: "The QKD link of {{ $labels.instance }} {{ $labels.kme }} makes fewer keys than are used, so rekeys slip."
      - alert: MuckleKmeStockLow
        expr: muckle_peer_kme_stock_keys < 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The key manager has few keys left for {{ $labels.peer }}."
      - alert: MuckleReloadFailed
        expr: muckle_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The daemon refused its files, and runs on the old ones."
      - alert: MuckleExpiresSoon
        expr: muckle_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.what }} {{ $labels.where }} expires within 30 days."
      - alert: MucklePeerCertificateExpiresSoon
        expr: muckle_peer_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.peer }} expires within 30 days."

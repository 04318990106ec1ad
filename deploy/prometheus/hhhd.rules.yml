groups:
  - name: hhhd-traffic
    interval: 5s
    rules:
      # This fires once for each flood, and goes on firing while a router's rule hides the flood.
      # It has no `for`, since hhhd has weighed the evidence already.
      - alert: HhhdIncident
        expr: hhhd_flood_peak_packets_per_second
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.prefix }}
            ({{ with printf "hhhd_prefix_info{instance=%q,prefix=%q}" $labels.instance $labels.prefix | query }}{{ . | first | label "name" }}, {{ end }}{{ $labels.detector }})
            has peaked at {{ $value | humanize }} packets a second
            {{- $same := printf "{instance=%q,detector=%q,prefix=%q}" $labels.instance $labels.detector $labels.prefix }}
            {{- with print "hhhd_incident_normal_packets_per_second" $same | query }}, usually under {{ . | first | value | humanize }}{{ end }}
            {{- with print "8 * hhhd_incident_normal_bytes_per_second" $same | query }} and {{ print "8 * hhhd_flood_peak_bytes_per_second" $same | query | first | value | humanize }} bits, usually under {{ . | first | value | humanize }}{{ end }}

      - alert: HhhdPrefixesWithheld
        expr: hhhd_withheld_prefixes > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.detector }} has {{ $value }} more heavy prefixes than max_active lets it report"

      - alert: HhhdCountersShort
        expr: increase(hhhd_shortages_total[5m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.detector }} keeps running out of counters, which slows detection"

  - name: hhhd-health
    rules:
      - alert: HhhdDown
        expr: up{job="hhhd"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "hhhd does not answer"

      - alert: HhhdSourceDown
        expr: hhhd_capture_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Nothing is being read from {{ $labels.source }}"

      - alert: HhhdCaptureDrops
        expr: |
          rate(hhhd_capture_dropped_packets_total[5m])
            / (rate(hhhd_packets_total[5m]) + rate(hhhd_capture_dropped_packets_total[5m])) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the packets on {{ $labels.source }} are lost before they are counted"

      - alert: HhhdLoopLate
        expr: rate(hhhd_interval_overruns_total[5m]) / rate(hhhd_intervals_total[5m]) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The detection loop is often late; it needs more processor time or a longer interval"

      - alert: HhhdExporterSilent
        expr: hhhd_exporter_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.exporter }} has stopped sending flows"

      - alert: HhhdExporterLoss
        expr: rate(hhhd_exporter_sequence_gaps_total[5m]) / rate(hhhd_exporter_datagrams_total[5m]) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Datagrams from {{ $labels.exporter }} are being lost, so rates read too low"

      - alert: HhhdExporterShedsSamples
        expr: rate(hhhd_exporter_drops_total{reason="lost_samples"}[5m]) / ignoring (reason) rate(hhhd_exporter_records_total[5m]) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.exporter }} loses many of its samples, so its rates are rough"

      - alert: HhhdOutputDown
        expr: hhhd_output_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The output {{ $labels.output }} is failing; `hhhd status` says why"

      - alert: HhhdOutboxFilling
        expr: hhhd_outbox_events / hhhd_outbox_capacity_events > 0.5
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The outbox of {{ $labels.output }} is {{ $value | humanizePercentage }} full"

      - alert: HhhdEventsDropped
        expr: increase(hhhd_output_dropped_events_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "The output {{ $labels.output }} has missed events ({{ $labels.reason }})"

      - alert: HhhdReloadFailed
        expr: hhhd_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The config file was refused; older settings are in force, and a restart would fail"

      - alert: HhhdStateNotSaved
        expr: hhhd_state_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The state file cannot be written, so a restart would lose alerts"

  - name: hhhd-mitigation
    rules:
      - alert: HhhdRulesCannotBeSent
        expr: hhhd_mitigation_target_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Rules cannot reach {{ $labels.target }}; `hhhd status` says why"

      - alert: HhhdRuleStandsNowhere
        expr: hhhd_mitigation_uninstalled_rules > 0
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: "No router or kernel has {{ $value }} of the active rules; `hhhd status` says why"

      - alert: HhhdTargetRefusesRule
        expr: hhhd_mitigation_target_standings{state="refused"} > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.target }} does not take {{ $value }} of the rules; `hhhd status` says why"

      - alert: HhhdRuleAwaitsApproval
        expr: hhhd_mitigation_rules{state="proposed"} > 0
        labels:
          severity: critical
        annotations:
          summary: "A {{ $labels.action }} rule waits for `hhhd mitigate approve`"

      - alert: HhhdRuleRefused
        expr: increase(hhhd_mitigation_refusals_total{guard!="networks"}[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A flood got no rule, because of the guard on {{ $labels.guard }}"

  - name: hhhd-cluster
    rules:
      - alert: HhhdNoLeader
        expr: max by (cluster) (hhhd_cluster_leader) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No detector leads the cluster {{ $labels.cluster }}, so nothing is detected"

      - alert: HhhdNatsUnreachable
        expr: hhhd_cluster_connected == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "hhhd cannot reach NATS"

      - alert: HhhdSensorDown
        expr: hhhd_sensor_up == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The counts of {{ $labels.sensor }} are missing, so rates read too low"

      - alert: HhhdSensorClockOff
        expr: hhhd_sensor_skewed == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The clock of {{ $labels.sensor }} is off by more than max_skew"

      - alert: HhhdSensorMessagesRejected
        expr: increase(hhhd_sensor_rejected_messages_total{reason=~"malformed|oversized|wrong_version|duplicate_name"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Messages from {{ $labels.sensor }} are skipped ({{ $labels.reason }})"

# promtool test rules hhhd.rules.test.yml

rule_files: [hhhd.rules.yml]
evaluation_interval: 1m

tests:
  - name: A flood alerts at once, and no longer once it is over
    interval: 1m
    input_series:
      - {series: 'hhhd_flood_peak_packets_per_second{detector="dst", prefix="198.18.8.0/22"}', values: _ _ 15000 15000 stale}
    alert_rule_test:
      - {alertname: HhhdIncident, eval_time: 1m}
      - alertname: HhhdIncident
        eval_time: 2m
        exp_alerts:
          - exp_labels: {detector: dst, prefix: 198.18.8.0/22, severity: critical}
            exp_annotations:
              summary: 198.18.8.0/22 (dst) has peaked at 15k packets a second
      - {alertname: HhhdIncident, eval_time: 4m}

  - name: A flood says whose it is and what is usual
    interval: 1m
    input_series:
      - {series: 'hhhd_flood_peak_packets_per_second{instance="a", detector="syn", prefix="198.18.8.0/22"}', values: 48000}
      - {series: 'hhhd_incident_normal_packets_per_second{instance="a", detector="syn", prefix="198.18.8.0/22"}', values: 5000}
      - {series: 'hhhd_prefix_info{instance="a", prefix="198.18.8.0/22", name="customer-a"}', values: 1}
      - {series: 'hhhd_flood_peak_packets_per_second{instance="b", detector="dst", prefix="198.18.8.0/22"}', values: 2000}
      - {series: 'hhhd_flood_peak_bytes_per_second{instance="b", detector="dst", prefix="198.18.8.0/22"}', values: 2500000}
      - {series: 'hhhd_incident_normal_bytes_per_second{instance="b", detector="dst", prefix="198.18.8.0/22"}', values: 125000}
    alert_rule_test:
      - alertname: HhhdIncident
        eval_time: 0m
        exp_alerts:
          - exp_labels: {instance: a, detector: syn, prefix: 198.18.8.0/22, severity: critical}
            exp_annotations:
              summary: 198.18.8.0/22 (customer-a, syn) has peaked at 48k packets a second, usually under 5k
          - exp_labels: {instance: b, detector: dst, prefix: 198.18.8.0/22, severity: critical}
            exp_annotations:
              summary: 198.18.8.0/22 (dst) has peaked at 2k packets a second and 20M bits, usually under 1M

  - name: The cap on active prefixes is reached
    interval: 1m
    input_series:
      - {series: 'hhhd_withheld_prefixes{detector="dst"}', values: 0 0 7x3}
    alert_rule_test:
      - {alertname: HhhdPrefixesWithheld, eval_time: 2m}
      - alertname: HhhdPrefixesWithheld
        eval_time: 3m
        exp_alerts:
          - exp_labels: {detector: dst, severity: warning}
            exp_annotations:
              summary: dst has 7 more heavy prefixes than max_active lets it report

  - name: Only a lasting shortage of counters alerts
    interval: 1m
    input_series:
      - {series: 'hhhd_shortages_total{detector="dst"}', values: 0+3x20}
      - {series: 'hhhd_shortages_total{detector="src"}', values: 0 50x20}
    alert_rule_test:
      - {alertname: HhhdCountersShort, eval_time: 10m}
      - alertname: HhhdCountersShort
        eval_time: 20m
        exp_alerts:
          - exp_labels: {detector: dst, severity: warning}
            exp_annotations:
              summary: dst keeps running out of counters, which slows detection

  - name: Only hhhd's own job counts
    interval: 1m
    input_series:
      - {series: 'up{job="hhhd"}', values: 1 0x3}
      - {series: 'up{job="node"}', values: 0x4}
    alert_rule_test:
      - {alertname: HhhdDown, eval_time: 1m}
      - alertname: HhhdDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: hhhd, severity: critical}
            exp_annotations:
              summary: hhhd does not answer

  - name: A link stays down
    interval: 1m
    input_series:
      - {series: 'hhhd_capture_up{source="eth0"}', values: 1 0x3}
      - {series: 'hhhd_capture_up{source="eth1"}', values: 1 0 1 1}
    alert_rule_test:
      - {alertname: HhhdSourceDown, eval_time: 1m}
      - alertname: HhhdSourceDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {source: eth0, severity: critical}
            exp_annotations:
              summary: Nothing is being read from eth0

  - name: Drops are a share of all that arrived
    interval: 1m
    input_series:
      - {series: 'hhhd_packets_total{source="eth0"}', values: 0+900x12}
      - {series: 'hhhd_capture_dropped_packets_total{source="eth0"}', values: 0+100x12}
      - {series: 'hhhd_packets_total{source="idle"}', values: 0x12}
      - {series: 'hhhd_capture_dropped_packets_total{source="idle"}', values: 0x12}
    alert_rule_test:
      - {alertname: HhhdCaptureDrops, eval_time: 3m}
      - alertname: HhhdCaptureDrops
        eval_time: 10m
        exp_alerts:
          - exp_labels: {source: eth0, severity: warning}
            exp_annotations:
              summary: 10% of the packets on eth0 are lost before they are counted

  - name: The loop is late one time in ten
    interval: 1m
    input_series:
      - {series: 'hhhd_intervals_total{input="packets"}', values: 0+2400x15}
      - {series: 'hhhd_interval_overruns_total{input="packets"}', values: 0+240x15}
    alert_rule_test:
      - {alertname: HhhdLoopLate, eval_time: 5m}
      - alertname: HhhdLoopLate
        eval_time: 15m
        exp_alerts:
          - exp_labels: {input: packets, severity: warning}
            exp_annotations:
              summary: The detection loop is often late; it needs more processor time or a longer interval

  - name: A router falls silent
    interval: 1m
    input_series:
      - {series: 'hhhd_exporter_up{exporter="192.0.2.1"}', values: 1 0x8}
    alert_rule_test:
      - {alertname: HhhdExporterSilent, eval_time: 4m}
      - alertname: HhhdExporterSilent
        eval_time: 7m
        exp_alerts:
          - exp_labels: {exporter: 192.0.2.1, severity: warning}
            exp_annotations:
              summary: 192.0.2.1 has stopped sending flows

  - name: A router's datagrams go missing
    interval: 1m
    input_series:
      - {series: 'hhhd_exporter_datagrams_total{exporter="192.0.2.1"}', values: 0+1000x15}
      - {series: 'hhhd_exporter_sequence_gaps_total{exporter="192.0.2.1"}', values: 0+50x15}
    alert_rule_test:
      - {alertname: HhhdExporterLoss, eval_time: 5m}
      - alertname: HhhdExporterLoss
        eval_time: 15m
        exp_alerts:
          - exp_labels: {exporter: 192.0.2.1, severity: warning}
            exp_annotations:
              summary: Datagrams from 192.0.2.1 are being lost, so rates read too low

  - name: A broker stays away
    interval: 1m
    input_series:
      - {series: 'hhhd_output_up{output="mqtt"}', values: 1 0x8}
    alert_rule_test:
      - {alertname: HhhdOutputDown, eval_time: 4m}
      - alertname: HhhdOutputDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {output: mqtt, severity: warning}
            exp_annotations:
              summary: The output mqtt is failing; `hhhd status` says why

  - name: An outbox fills
    interval: 1m
    input_series:
      - {series: 'hhhd_outbox_events{output="mqtt"}', values: 0+1000x9}
      - {series: 'hhhd_outbox_capacity_events{output="mqtt"}', values: 10000x9}
    alert_rule_test:
      - {alertname: HhhdOutboxFilling, eval_time: 5m}
      - alertname: HhhdOutboxFilling
        eval_time: 8m
        exp_alerts:
          - exp_labels: {output: mqtt, severity: warning}
            exp_annotations:
              summary: The outbox of mqtt is 80% full

  - name: One lost event alerts, for a while
    interval: 1m
    input_series:
      - {series: 'hhhd_output_dropped_events_total{output="mqtt", reason="overflow"}', values: 0 0 1x20}
    alert_rule_test:
      - {alertname: HhhdEventsDropped, eval_time: 1m}
      - alertname: HhhdEventsDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {output: mqtt, reason: overflow, severity: critical}
            exp_annotations:
              summary: The output mqtt has missed events (overflow)
      - {alertname: HhhdEventsDropped, eval_time: 15m}

  - name: A bad config file is left in place
    interval: 1m
    input_series:
      - {series: 'hhhd_config_last_reload_successful', values: 1 0x8}
    alert_rule_test:
      - {alertname: HhhdReloadFailed, eval_time: 4m}
      - alertname: HhhdReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The config file was refused; older settings are in force, and a restart would fail

  - name: The disk stays full
    interval: 1m
    input_series:
      - {series: 'hhhd_state_up', values: 1 0x8}
    alert_rule_test:
      - {alertname: HhhdStateNotSaved, eval_time: 4m}
      - alertname: HhhdStateNotSaved
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The state file cannot be written, so a restart would lose alerts

  - name: A BGP session stays down
    interval: 1m
    input_series:
      - {series: 'hhhd_mitigation_target_up{target="192.0.2.1:179", kind="bgp"}', values: 1 0x3}
    alert_rule_test:
      - {alertname: HhhdRulesCannotBeSent, eval_time: 1m}
      - alertname: HhhdRulesCannotBeSent
        eval_time: 2m
        exp_alerts:
          - exp_labels: {target: "192.0.2.1:179", kind: bgp, severity: critical}
            exp_annotations:
              summary: Rules cannot reach 192.0.2.1:179; `hhhd status` says why

  - name: A rule stays off every router
    interval: 1m
    input_series:
      - {series: 'hhhd_mitigation_uninstalled_rules', values: 1 0 2 2}
    alert_rule_test:
      - {alertname: HhhdRuleStandsNowhere, eval_time: 1m}
      - alertname: HhhdRuleStandsNowhere
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No router or kernel has 2 of the active rules; `hhhd status` says why

  - name: One router does not take a rule
    interval: 1m
    input_series:
      - {series: 'hhhd_mitigation_target_standings{target="192.0.2.1:179", state="refused"}', values: 0 1}
      - {series: 'hhhd_mitigation_target_standings{target="192.0.2.2:179", state="installed"}', values: 0 1}
    alert_rule_test:
      - {alertname: HhhdTargetRefusesRule, eval_time: 0m}
      - alertname: HhhdTargetRefusesRule
        eval_time: 1m
        exp_alerts:
          - exp_labels: {target: "192.0.2.1:179", state: refused, severity: warning}
            exp_annotations:
              summary: 192.0.2.1:179 does not take 1 of the rules; `hhhd status` says why

  - name: A person is needed at once
    interval: 1m
    input_series:
      - {series: 'hhhd_mitigation_rules{state="proposed", action="discard"}', values: 0 1}
    alert_rule_test:
      - {alertname: HhhdRuleAwaitsApproval, eval_time: 0m}
      - alertname: HhhdRuleAwaitsApproval
        eval_time: 1m
        exp_alerts:
          - exp_labels: {state: proposed, action: discard, severity: critical}
            exp_annotations:
              summary: A discard rule waits for `hhhd mitigate approve`

  - name: A guard refuses a rule
    interval: 1m
    input_series:
      - {series: 'hhhd_mitigation_refusals_total{guard="collateral"}', values: 0 0 1}
    alert_rule_test:
      - {alertname: HhhdRuleRefused, eval_time: 1m}
      - alertname: HhhdRuleRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: {guard: collateral, severity: warning}
            exp_annotations:
              summary: A flood got no rule, because of the guard on collateral

  - name: No standby takes over
    interval: 1m
    input_series:
      - {series: 'hhhd_cluster_leader{cluster="edge", instance="a"}', values: 1 0x3}
    alert_rule_test:
      - {alertname: HhhdNoLeader, eval_time: 1m}
      - alertname: HhhdNoLeader
        eval_time: 2m
        exp_alerts:
          - exp_labels: {cluster: edge, severity: critical}
            exp_annotations:
              summary: No detector leads the cluster edge, so nothing is detected

  - name: NATS stays away
    interval: 1m
    input_series:
      - {series: 'hhhd_cluster_connected{cluster="edge"}', values: 1 0x3}
    alert_rule_test:
      - {alertname: HhhdNatsUnreachable, eval_time: 1m}
      - alertname: HhhdNatsUnreachable
        eval_time: 2m
        exp_alerts:
          - exp_labels: {cluster: edge, severity: critical}
            exp_annotations:
              summary: hhhd cannot reach NATS

  - name: A sensor stays silent
    interval: 1m
    input_series:
      - {series: 'hhhd_sensor_up{sensor="edge-1"}', values: 1 0x3}
    alert_rule_test:
      - {alertname: HhhdSensorDown, eval_time: 1m}
      - alertname: HhhdSensorDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {sensor: edge-1, severity: warning}
            exp_annotations:
              summary: The counts of edge-1 are missing, so rates read too low

  - name: A clock drifts
    interval: 1m
    input_series:
      - {series: 'hhhd_sensor_skewed{sensor="edge-1"}', values: 0 1x7}
    alert_rule_test:
      - {alertname: HhhdSensorClockOff, eval_time: 5m}
      - alertname: HhhdSensorClockOff
        eval_time: 6m
        exp_alerts:
          - exp_labels: {sensor: edge-1, severity: warning}
            exp_annotations:
              summary: The clock of edge-1 is off by more than max_skew

  - name: Two sensors have one name
    interval: 1m
    input_series:
      - {series: 'hhhd_sensor_rejected_messages_total{sensor="edge-1", reason="duplicate_name"}', values: 0 0 9}
    alert_rule_test:
      - {alertname: HhhdSensorMessagesRejected, eval_time: 1m}
      - alertname: HhhdSensorMessagesRejected
        eval_time: 2m
        exp_alerts:
          - exp_labels: {sensor: edge-1, reason: duplicate_name, severity: warning}
            exp_annotations:
              summary: Messages from edge-1 are skipped (duplicate_name)

  - name: An sFlow agent sheds samples
    interval: 1m
    input_series:
      - {series: 'hhhd_exporter_drops_total{exporter="192.0.2.1", reason="lost_samples"}', values: 0+50x12}
      - {series: 'hhhd_exporter_records_total{exporter="192.0.2.1"}', values: 0+100x12}
    alert_rule_test:
      - {alertname: HhhdExporterShedsSamples, eval_time: 3m}
      - alertname: HhhdExporterShedsSamples
        eval_time: 10m
        exp_alerts:
          - exp_labels: {exporter: 192.0.2.1, severity: warning}
            exp_annotations:
              summary: 192.0.2.1 loses many of its samples, so its rates are rough

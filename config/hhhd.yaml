# hhhd's settings, for a server. After a change: systemctl reload hhhd
# `hhhd check-config FILE` shows every key with its default.
version: 1

capture:
  interfaces: [auto]          # each packet once, on links that come and go; no loopback
  direction: in

# A prefix is reported when it is over the threshold and also far above its own normal.
# So a threshold is only a floor: the least rate that is worth an alert.
detectors:
  dst:
    by: dst                   # which address is counted: src or dst
    threshold: 100kpps        # a download that fills 1 Gbit/s is 83 kpps
    <<: &learned
      baseline: true
      min_prefix: 16
      min_prefix6: 32
  syn: {by: dst, match: syn, threshold: 2kpps, <<: *learned}
  udp: {by: dst, match: udp, threshold: 10kpps, <<: *learned}
  reflection: {by: dst, match: reflection, threshold: 2kpps, <<: *learned}
  fragments: {by: dst, match: fragments, threshold: 2kpps, <<: *learned}
  icmp: {by: dst, match: icmp, threshold: 1kpps, <<: *learned}
  acks:                       # TCP but for full segments; sending 1 Gbit/s draws 42 kpps of ACKs
    by: dst
    match: {tcp_flags: ack !syn !rst, length: 0-1399}
    threshold: 50kpps
    <<: *learned
  other:                      # SYN-ACK, RST, forbidden flags, and protocols such as GRE
    by: dst
    match:
      - {tcp_flags: [syn ack, rst, "!syn !ack"]}
      - {protocol: [not tcp, not udp, not icmp]}
    threshold: 10kpps
    <<: *learned
  # src: {by: src, threshold: 10kpps, <<: *learned}   # heavy clients and crawlers

# listen: 127.0.0.1:9469      # the page, the API, health and metrics

# names:
#   networks:
#     web: [192.0.2.0/28, 2001:db8:1::/48]

# outputs:                    # try them with: hhhd test-alert
#   hooks:
#     chat:
#       format: slack         # or discord, telegram, alertmanager, json
#       url: {env: CHAT_WEBHOOK}   # or the URL itself, or {file: PATH}; see docs/operate.md
#   mqtt:
#     url: mqtt://127.0.0.1:1883
#     username: hhhd
#     password: {env: MQTT_PASSWORD}

# mitigation:                 # see docs/mitigation.md
#   mode: dry_run             # only shows the rules; then confirm, or auto
#   networks: [192.0.2.0/28]  # the only addresses that it may protect
#   nftables: true

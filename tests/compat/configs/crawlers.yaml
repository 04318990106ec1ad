version: 1

capture:
  interfaces: [eth0]
  direction: in
  filter: dst port 80 or dst port 443

detectors:
  crawlers:
    by: src
    threshold: 2kpps

    min_prefix: 16
    min_prefix6: 32

    lengths6: [32-64]

    ignore: [192.0.2.0/24, 2001:db8:ffff::/48]

    for: 30s
    hold: 5min
    update_every: 1min

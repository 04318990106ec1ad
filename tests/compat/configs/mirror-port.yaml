version: 1

decap: true

capture:
  interfaces: [eth1]
  direction: in
  promiscuous: true

  threads: 2
  buffer: 64MiB

detectors:
  victims:
    by: dst
    threshold: 50kpps
    min_prefix: 16
    min_prefix6: 32

  talkers:
    by: src
    threshold: 500Mbps
    lengths: [8, 16, 24, 32]
    lengths6: [32, 48, 64, 128]
    for: 5s

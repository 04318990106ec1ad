version: 1

capture:
  interfaces: [any]

detectors:
  dst:
    by: dst
    threshold: 10kpps

  src:
    by: src
    threshold: 10kpps


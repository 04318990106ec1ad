version: 1

capture:
  interfaces: [eth0]
  direction: in

detectors:
  packets:
    by: dst
    watch: &mine
      - 198.18.0.0/17
      - 2001:db8::/32
    ignore: &servers [198.18.0.0/24]
    threshold: 10kpps
    rules:

      - {lengths: 17-19, lengths6: 32-39, threshold: 50kpps}

      - {networks: [198.18.96.0/24], threshold: 2kpps}

  servers:
    by: dst
    watch: *servers
    threshold: 40kpps

  bits:
    by: dst
    watch: *mine
    ignore: [198.18.127.0/24]
    threshold: 1Gbps
    for: 2s

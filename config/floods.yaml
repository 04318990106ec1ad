# Guards a network against five kinds of flood at once. Each class has a threshold of its own, so a
# small SYN flood is seen beside a great deal of honest traffic. A threshold is for any one prefix.
# Start at a few times what your busiest host gets, or add `baseline: true` to make it a floor.
version: 1

capture:
  interfaces: [auto]
  direction: in

detectors:
  syn:
    by: dst
    match: syn
    threshold: 2kpps
    watch: &ours [198.18.0.0/16, "2001:db8::/32"]   # put your own networks here
    min_prefix: 16
    min_prefix6: 32

  reflection:
    by: dst
    match: reflection
    threshold: 50Mbps
    watch: *ours
    # ignore: [198.18.0.53]   # a resolver of yours rightly gets many answers from port 53
    min_prefix: 16
    min_prefix6: 32

  icmp:
    by: dst
    match: icmp
    threshold: 2kpps
    watch: *ours
    min_prefix: 16
    min_prefix6: 32

  # Only a large answer's first fragment has a port, so much of a reflection shows here.
  fragments:
    by: dst
    match: fragments
    threshold: 2kpps
    watch: *ours
    min_prefix: 16
    min_prefix6: 32

  volume:
    by: dst
    threshold: 100kpps
    watch: *ours
    min_prefix: 16
    min_prefix6: 32

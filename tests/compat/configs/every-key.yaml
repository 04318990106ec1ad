version: 1

instance: edge-1
listen: 127.0.0.1:9469
state_dir: /var/lib/hhhd
interval: 25ms
decap: false

capture:
  interfaces: [any]
  method: auto
  direction: both
  promiscuous: true
  filter: not port 22
  threads: 1
  buffer: 16MiB

flows:
  collect: [127.0.0.1:6343]
  allow: [192.0.2.0/24]
  default_sampling_rate: 1
  exporters:
    - address: 192.0.2.1
      sampling_rate: 1000
      input_interfaces: [3, 4]

detectors:
  dst:
    by: dst
    threshold: 10kpps
    watch: [192.0.2.0/24, 2001:db8::/32]
    ignore: [192.0.2.9]
    rules:
      - {networks: [192.0.2.0/28], threshold: 2kpps}
      - {lengths: 24-27, lengths6: 32-48, threshold: 30kpps}
    mode: hhh
    min_prefix: 0
    min_prefix6: 0
    lengths: [8, 16, 24, 32]
    lengths6: [32, 48, 64, 128]
    for: 0s
    hold: 10s
    update_every: 10s
    max_active: 512
    counters: 8192
    epsilon: 0.01
  src:
    by: src
    threshold: 10kpps

incidents:
  together: 3s
sampling:
  packets: 256
archive:
  directory: /var/lib/hhhd/samples
  quota: 64MiB
history:
  retention: 30d
  incidents: 1000

outputs:
  mqtt:
    url: mqtt://127.0.0.1:1883
    username: hhhd
    password: {env: MQTT_PASSWORD}
  hooks:
    chat:
      url: {env: CHAT_WEBHOOK}
      filter: {events: incidents, updates: false}
    log:
      command: [logger, --tag, hhhd]
      filter: {detectors: [dst], min_prefix: 24, never_touch: [192.0.2.1]}
  outbox: 10000
  max_series: 4096

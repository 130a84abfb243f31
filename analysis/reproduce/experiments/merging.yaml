# Session merging: how many terminals of a cluster share one AES handshake.
format: 1
scenario: [vpp50, vpp200]
policies: [priority-aes, key-aware, dpp, planner]
seeds: 40
bound: true
bound_tolerance: 0.02
vary:
  merging_scale: [1, 2, 3, 5, 10]
quick:
  scenario: vpp50
  seeds: 3
  vary:
    merging_scale: [1, 10]

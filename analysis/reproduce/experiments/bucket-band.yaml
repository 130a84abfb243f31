# The token buckets B_c, over each class's peak load, against the hysteresis band h_up - h_down,
# as a share of the store.
format: 1
scenario: [vpp50, vpp50-tight, vpp200]
set:
  key-aware.hold_switch_point: true   # the band widens about its middle
policies: [key-aware, dpp, planner]
seeds: 100
measure: [resilience, mechanisms]
vary:
  key-aware.bucket_scale: [0.25, 0.5, 1, 2, 4]
  key-aware.hysteresis_band: [0.002, 0.02, 0.1, 0.2]
quick:
  scenario: vpp50
  seeds: 3
  vary:
    key-aware.bucket_scale: [0.25, 1, 4]
    key-aware.hysteresis_band: [0.002, 0.05, 0.2]

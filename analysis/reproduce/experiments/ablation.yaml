# The paper's scheme with one mechanism removed at a time.
format: 1
scenario: [vpp50, vpp50-tight, vpp200]
policies:
  - key-aware
  - key-aware-no-forecast
  - key-aware-no-reserve: {hold_switch_point: true}   # or it would also go to AES later
  - key-aware-no-degradation
  - key-aware-wrr
  - dpp
  - planner
seeds: 100
measure: [resilience, mechanisms]
bound: true
bound_tolerance: 0.02
quick: {scenario: [vpp50, vpp50-tight], seeds: 3}

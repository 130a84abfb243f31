# The guard band rho against the reserve fraction beta. The paper's defaults are 0.85 and 0.1.
format: 1
scenario: [vpp50, vpp50-tight, vpp200]
set:
  key-aware.reserve_min_scale: 0      # so that beta alone sets the reserve,
  key-aware.reserve_max_share: 1      # and neither R_min nor R_max clips it
  key-aware.hold_switch_point: true   # or a larger reserve would also mean more AES
policies: [key-aware, dpp, planner]
seeds: 100
measure: [mechanisms]
bound: true
bound_tolerance: 0.02
vary:
  key-aware.rho: [0.1, 0.3, 0.6, 0.85, 0.95]
  key-aware.beta: [0.02, 0.1, 0.2, 0.3]
quick:
  scenario: vpp50
  seeds: 3
  vary:
    key-aware.rho: [0.1, 0.85, 0.95]
    key-aware.beta: [0.02, 0.1, 0.3]

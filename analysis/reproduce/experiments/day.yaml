# 24 hours. The key rate swings by 30% either way, and each hour has a degradation and an outage.
format: 1
scenario: [vpp50, vpp200]
set:
  duration_s: 86400
  keys.supply.diurnal: 0.3
policies: [fifo, priority, priority-reserve, priority-aes, static-quota, key-aware, dpp, planner]
seeds: 10
bound: true
bound_tolerance: 0.02
measure: [hours]
quick: {scenario: vpp50, seeds: 2, bound: false}

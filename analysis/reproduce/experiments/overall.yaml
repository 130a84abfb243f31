# The paper's four methods beside ours, with unbounded key (ideal) and the hindsight bound.
format: 1
scenario: [vpp50, vpp50-tight, vpp200]
policies:
  [fifo, priority, priority-reserve, priority-aes, static-quota, key-aware, dpp, planner, ideal]
seeds: 100
measure: [regimes, delays, resilience, mechanisms]   # as in regimes.yaml, so the two share runs
bound: true
bound_tolerance: 0.02
quick: {scenario: [vpp50, vpp50-tight], seeds: 3}

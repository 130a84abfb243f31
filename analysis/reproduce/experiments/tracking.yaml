# Power tracking: vpp200 is on the IEEE 123-bus feeder, and the other two on the IEEE 33-bus one.
format: 1
scenario: [vpp50, vpp50-tight, vpp200]
policies:
  [fifo, priority, priority-reserve, priority-aes, static-quota, key-aware, dpp, planner, ideal]
seeds: 100
measure: [tracking]
quick: {scenario: vpp50, seeds: 3}

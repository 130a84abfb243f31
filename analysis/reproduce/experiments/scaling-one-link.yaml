# From 50 to 300 terminals on the link and the store of vpp50.
format: 1
scenario: vpp50
policies: [fifo, priority, priority-reserve, priority-aes, static-quota, key-aware, dpp, planner]
seeds: 100
bound: true
bound_tolerance: 0.02
vary:
  terminals: [50, 100, 150, 200, 250, 300]
quick:
  seeds: 3
  vary:
    terminals: [50, 300]

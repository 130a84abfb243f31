# vpp200 with ever denser fault bursts. The preset has one every 30 s.
format: 1
scenario: vpp200
policies: [fifo, priority, priority-reserve, priority-aes, static-quota, key-aware, dpp, planner]
seeds: 40
bound: true
bound_tolerance: 0.02
vary:
  classes.Prot.arrivals.mean_interval_s: [30, 15, 8, 4, 2]
quick:
  seeds: 3
  vary:
    classes.Prot.arrivals.mean_interval_s: [30, 4]

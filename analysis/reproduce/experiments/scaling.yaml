# From 50 to 300 terminals. Supply, store and faults grow with the fleet, as from vpp50 to vpp200.
format: 1
scenario: vpp50
policies: [fifo, priority, priority-reserve, priority-aes, static-quota, key-aware, dpp, planner]
seeds: 100
bound: true
bound_tolerance: 0.02
vary:
  terminals:
    50:
      terminals: 50
      keys.supply.rate_bps: 60000
      keys.capacity_bits: 4000000
      classes.Prot.arrivals.mean_interval_s: 120
    100:
      terminals: 100
      keys.supply.rate_bps: 120000
      keys.capacity_bits: 8000000
      classes.Prot.arrivals.mean_interval_s: 60
    150:
      terminals: 150
      keys.supply.rate_bps: 180000
      keys.capacity_bits: 12000000
      classes.Prot.arrivals.mean_interval_s: 40
    200:
      terminals: 200
      keys.supply.rate_bps: 240000
      keys.capacity_bits: 16000000
      classes.Prot.arrivals.mean_interval_s: 30
    250:
      terminals: 250
      keys.supply.rate_bps: 300000
      keys.capacity_bits: 20000000
      classes.Prot.arrivals.mean_interval_s: 24
    300:
      terminals: 300
      keys.supply.rate_bps: 360000
      keys.capacity_bits: 24000000
      classes.Prot.arrivals.mean_interval_s: 20
quick:
  seeds: 3
  vary:
    terminals:
      50:
        terminals: 50
        keys.supply.rate_bps: 60000
        keys.capacity_bits: 4000000
        classes.Prot.arrivals.mean_interval_s: 120
      300:
        terminals: 300
        keys.supply.rate_bps: 360000
        keys.capacity_bits: 24000000
        classes.Prot.arrivals.mean_interval_s: 20

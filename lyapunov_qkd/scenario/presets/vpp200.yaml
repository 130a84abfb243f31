# Four times vpp50: terminals, supply, store and faults.
format: 1
extends: vpp50
name: vpp200
terminals: 200
classes:
  Prot:
    arrivals: {kind: faults, mean_interval_s: 30, burst_s: 1, probability: 0.5}
keys:
  capacity_bits: 16000000
  supply: {kind: regimes, rate_bps: 240000}
grid:
  feeder: ieee123

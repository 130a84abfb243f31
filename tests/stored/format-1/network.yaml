format: 1
extends: vpp50
name: network
duration_s: 3
terminals: 4
clusters: 2
hub: Control
sites: [Near, Far]
keys: null
grid: null
links:
  - between: [Control, Near]
    capacity_bits: 8000
    lifetime_s: 2
    supply: {kind: constant, rate_bps: 4000}
  - between: [Near, Far]
    capacity_bits: 8000
    supply: {kind: constant, rate_bps: 3000}

# The traffic of vpp50 on a QKD network: a control centre, four sites on a ring, and a fifth
# that is reached only through North.
#
#   Hill --- North ------- East
#              |  \       /  |
#              |   Control   |
#              |  /       \  |
#             West ------- South
#
# The control centre's four links together give about the key rate and the store of vpp50.
format: 1
extends: vpp50
name: vpp50-sites
hub: Control
sites: [North, East, South, West, Hill]   # one for each cluster, so each class is five flows
keys: null
links:
  - between: [Control, North]
    capacity_bits: 1000000
    supply:
      kind: regimes     # each link degrades and fails once an hour, at times of its own
      fibre:
        length_km: 10
        system: &system    # the optics of `gys`, at ten times its pulse rate
          receiver_efficiency: 0.045
          background_yield: 1.7e-6
          misalignment: 0.033
          error_correction: 1.22
          mean_photons: 0.48
          pulses_per_s: 20000000
  - between: [Control, East]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 25, system: *system}}
  - between: [Control, South]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 35, system: *system}}
  - between: [Control, West]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 70, system: *system}}
  - between: [North, East]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 30, system: *system}}
  - between: [East, South]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 40, system: *system}}
  - between: [South, West]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 45, system: *system}}
  - between: [West, North]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 40, system: *system}}
  - between: [North, Hill]
    capacity_bits: 1000000
    supply: {kind: regimes, fibre: {length_km: 35, system: *system}}

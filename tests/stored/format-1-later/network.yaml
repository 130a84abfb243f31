format: 1
name: shared-weak-link
slot_ms: 1000.0
duration_s: 20.0
seeds: 100
terminals: 1
clusters: 1
merging_scale: 1
classes:
- name: Setpoint
  critical: false
  deadline_ms: 5000.0
  key_bits: 100
  aes_key_bits: null
  aes_handshake_bits: 0
  aes_penalty: 0.0
  delay_weight: 0.01
  drop_weight: 1.0
  quota: 0.9
  arrivals:
    kind: sequence
    values: [100]
  between: [Control, Plant]
  site: null
keys: null
links:
- capacity_bits: 10000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 1000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Control, Gate]
  name: Control-Gate
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M1]
  name: Gate-M1
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M2]
  name: Gate-M2
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M3]
  name: Gate-M3
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M4]
  name: Gate-M4
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M5]
  name: Gate-M5
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M6]
  name: Gate-M6
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M7]
  name: Gate-M7
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Gate, M8]
  name: Gate-M8
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M1, Plant]
  name: M1-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M2, Plant]
  name: M2-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M3, Plant]
  name: M3-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M4, Plant]
  name: M4-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M5, Plant]
  name: M5-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M6, Plant]
  name: M6-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M7, Plant]
  name: M7-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [M8, Plant]
  name: M8-Plant
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [Control, R1]
  name: Control-R1
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [R1, R2]
  name: R1-R2
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [R2, R3]
  name: R2-R3
- capacity_bits: 500000
  initial_bits: null
  reserve_bits: 0
  supply: {kind: constant, rate_bps: 50000.0}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
  between: [R3, Plant]
  name: R3-Plant
hub: null
sites: null
max_routes: null
schedulers: {}
grid: null

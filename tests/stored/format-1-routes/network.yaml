name: shared-weak-link
slot_ms: 1000
duration_s: 20
links:
  - {between: [Control, Gate], capacity_bits: 10000, supply: {kind: constant, rate_bps: 1000}}
  - {between: [Gate, M1], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Gate, M2], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Gate, M3], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Gate, M4], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Gate, M5], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Gate, M6], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Gate, M7], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Gate, M8], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M1, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M2, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M3, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M4, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M5, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M6, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M7, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [M8, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [Control, R1], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [R1, R2], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [R2, R3], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
  - {between: [R3, Plant], capacity_bits: 500000, supply: {kind: constant, rate_bps: 50000}}
classes:
  - {name: Setpoint, between: [Control, Plant], deadline_ms: 5000, key_bits: 100, delay_weight: 0.01,
     drop_weight: 1, quota: 0.9, arrivals: {kind: sequence, values: [100]}}

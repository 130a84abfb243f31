# A mesh with links that make no key, whose prices have no upper limit.
name: dead-links
slot_ms: 1000
duration_s: 14
links:
  - {name: L0, between: [n0, n4], capacity_bits: 76, initial_bits: 10, supply: {kind: sequence, values: [0]}}
  - {name: L1, between: [n0, n5], capacity_bits: 56, initial_bits: 23, supply: {kind: pmf, values: [0, 4], probs: [0.5, 0.5]}, key_size_bits: 2, lifetime_s: 3}
  - {name: L2, between: [n0, n1], capacity_bits: 35, initial_bits: 15, supply: {kind: pmf, values: [0, 9], probs: [0.5, 0.5]}, key_size_bits: 2}
  - {name: L3, between: [n0, n2], capacity_bits: 55, initial_bits: 16, supply: {kind: sequence, values: [0]}, lifetime_s: 2}
  - {name: L4, between: [n1, n3], capacity_bits: 38, initial_bits: 4, supply: {kind: sequence, values: [0]}}
  - {name: L5, between: [n1, n4], capacity_bits: 46, initial_bits: 12, supply: {kind: pmf, values: [0, 4], probs: [0.5, 0.5]}}
  - {name: L6, between: [n1, n6], capacity_bits: 78, initial_bits: 24, supply: {kind: pmf, values: [0, 9], probs: [0.5, 0.5]}}
  - {name: L7, between: [n1, n2], capacity_bits: 19, initial_bits: 3, supply: {kind: pmf, values: [0, 41], probs: [0.5, 0.5]}, key_size_bits: 2}
  - {name: L8, between: [n2, n6], capacity_bits: 24, initial_bits: 0, supply: {kind: pmf, values: [0, 21], probs: [0.5, 0.5]}}
  - {name: L9, between: [n2, n4], capacity_bits: 60, initial_bits: 0, supply: {kind: pmf, values: [0, 41], probs: [0.5, 0.5]}}
  - {name: L10, between: [n2, n3], capacity_bits: 54, initial_bits: 18, supply: {kind: pmf, values: [0, 41], probs: [0.5, 0.5]}}
  - {name: L11, between: [n3, n5], capacity_bits: 72, initial_bits: 5, supply: {kind: pmf, values: [0, 41], probs: [0.5, 0.5]}}
  - {name: L12, between: [n3, n4], capacity_bits: 77, initial_bits: 18, supply: {kind: pmf, values: [0, 4], probs: [0.5, 0.5]}, lifetime_s: 1}
  - {name: L13, between: [n4, n5], capacity_bits: 32, initial_bits: 9, supply: {kind: pmf, values: [0, 4], probs: [0.5, 0.5]}}
  - {name: L14, between: [n5, n6], capacity_bits: 13, initial_bits: 1, supply: {kind: pmf, values: [0, 9], probs: [0.5, 0.5]}, key_size_bits: 4}
  - {name: L15, between: [n4, n2], capacity_bits: 63, initial_bits: 18, supply: {kind: pmf, values: [0, 21], probs: [0.5, 0.5]}}
  - {name: L16, between: [n1, n0], capacity_bits: 59, initial_bits: 9, supply: {kind: pmf, values: [0, 9], probs: [0.5, 0.5]}}
classes:
  - {name: C0, between: [n4, n5], critical: true, deadline_ms: 3000, key_bits: 6, delay_weight: 0.2, drop_weight: 20.0, quota: 0.0, arrivals: {kind: pmf, values: [0, 6], probs: [0.5, 0.5]}, aes_key_bits: 2, aes_penalty: 0.5}
  - {name: C1, between: [n5, n0], critical: true, deadline_ms: 2000, key_bits: 4, delay_weight: 0.0, drop_weight: 20.0, quota: 0.9, arrivals: {kind: pmf, values: [0, 8], probs: [0.5, 0.5]}}
  - {name: C2, between: [n0, n6], critical: false, deadline_ms: 1000, key_bits: 3, delay_weight: 0.01, drop_weight: 1.0, quota: 0.3, arrivals: {kind: pmf, values: [0, 3], probs: [0.5, 0.5]}}

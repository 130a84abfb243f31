# Ample key, and no cost for waiting.
classes:
- aes_key_bits: 8
  aes_penalty: 0.3
  arrivals: {kind: poisson, rate_per_s: 4.0}
  between: [n2, n4]
  deadline_ms: 2000
  delay_weight: 0.0
  drop_weight: 7.0
  key_bits: 20
  name: C0
duration_s: 14
links:
- between: [n0, n2]
  capacity_bits: 376
  key_size_bits: 16
  name: L0
  supply:
    kind: pmf
    probs: [0.4, 0.6]
    values: [0, 121]
- between: [n0, n4]
  capacity_bits: 444
  name: L1
  supply:
    kind: pmf
    probs: [0.4, 0.6]
    values: [0, 265]
- between: [n1, n3]
  capacity_bits: 348
  name: L2
  supply:
    kind: pmf
    probs: [0.4, 0.6]
    values: [0, 110]
- between: [n1, n4]
  capacity_bits: 274
  key_size_bits: 32
  name: L3
  supply:
    kind: pmf
    probs: [0.4, 0.6]
    values: [0, 42]
- between: [n1, n2]
  capacity_bits: 156
  name: L4
  supply:
    kind: pmf
    probs: [0.4, 0.6]
    values: [0, 61]
- between: [n2, n4]
  capacity_bits: 152
  name: L5
  supply:
    kind: pmf
    probs: [0.4, 0.6]
    values: [0, 202]
slot_ms: 1000

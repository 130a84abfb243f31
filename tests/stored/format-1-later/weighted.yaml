# Weights from the tracking model: J is in kW^2.
format: 1
name: vpp50-weighted
duration_s: 300.0
terminals: 50
clusters: 5
classes:
- name: Prot
  critical: true
  deadline_ms: 150.0
  key_bits: 1408
  delay_weight: 0.0
  drop_weight: 8359.0
  quota: 0.99
  arrivals: {kind: faults, mean_interval_s: 120.0}
- name: Disp-6
  critical: true
  deadline_ms: 1000.0
  key_bits: 384
  delay_weight: 6.038
  drop_weight: 346400.0
  quota: 0.9598
  arrivals:
    kind: tier
    of: Disp
    every: 32
    first: 0
    rounds: {kind: periodic, period_s: 1.0, jitter_s: 0.2}
- name: Disp-5
  critical: true
  deadline_ms: 1000.0
  key_bits: 384
  delay_weight: 6.038
  drop_weight: 46550.0
  quota: 0.9598
  arrivals:
    kind: tier
    of: Disp
    every: 32
    first: 16
    rounds: {kind: periodic, period_s: 1.0, jitter_s: 0.2}
- name: Disp-4
  critical: true
  deadline_ms: 1000.0
  key_bits: 384
  delay_weight: 6.038
  drop_weight: 9242.0
  quota: 0.9598
  arrivals:
    kind: tier
    of: Disp
    every: 16
    first: 8
    rounds: {kind: periodic, period_s: 1.0, jitter_s: 0.2}
- name: Disp-3
  critical: true
  deadline_ms: 1000.0
  key_bits: 384
  delay_weight: 6.038
  drop_weight: 1562.0
  quota: 0.9598
  arrivals:
    kind: tier
    of: Disp
    every: 8
    first: 4
    rounds: {kind: periodic, period_s: 1.0, jitter_s: 0.2}
- name: Disp-2
  critical: true
  deadline_ms: 1000.0
  key_bits: 384
  delay_weight: 6.038
  drop_weight: 293.2
  quota: 0.9564
  arrivals:
    kind: tier
    of: Disp
    every: 4
    first: 2
    rounds: {kind: periodic, period_s: 1.0, jitter_s: 0.2}
- name: Disp-1
  critical: true
  deadline_ms: 1000.0
  key_bits: 384
  delay_weight: 6.038
  drop_weight: 60.38
  quota: 0.9419
  arrivals:
    kind: tier
    of: Disp
    every: 2
    first: 1
    rounds: {kind: periodic, period_s: 1.0, jitter_s: 0.2}
- name: Meas
  deadline_ms: 5000.0
  key_bits: 1024
  aes_key_bits: 128
  aes_handshake_bits: 64
  aes_penalty: 0.8889
  delay_weight: 0.003789
  drop_weight: 3.555
  quota: 0.8
  arrivals:
    kind: staggered
    periods_s: [1.0, 2.0, 3.0, 4.0, 5.0]
- name: Mkt
  deadline_ms: 30000.0
  key_bits: 2048
  aes_key_bits: 256
  aes_handshake_bits: 64
  aes_penalty: 6.038
  delay_weight: 0.006038
  drop_weight: 30.19
  quota: 0.9
  arrivals: {kind: batch, period_s: 60.0}
- name: Log
  deadline_ms: 60000.0
  key_bits: 4096
  aes_key_bits: 256
  aes_handshake_bits: 64
  aes_penalty: 1.509
  delay_weight: 0.001509
  drop_weight: 6.038
  quota: 0.7
  arrivals: {kind: batch, period_s: 60.0, offset_s: 30.0, per_terminal: 2}
keys:
  capacity_bits: 300000
  supply: {kind: regimes, rate_bps: 30000.0}
schedulers:
  dpp: {V: 9.626, sigma: 955.5}
grid: {}

format: 1
name: tiny
duration_s: 6.0
classes:
- name: Urgent
  critical: true
  deadline_ms: 150.0
  key_bits: 2
  delay_weight: 0.1
  drop_weight: 10.0
  quota: 0.65
  arrivals:
    kind: pmf
    values: [0, 1]
    probs: [0.6, 0.4]
- name: Bulk
  deadline_ms: 300.0
  key_bits: 3
  delay_weight: 0.05
  drop_weight: 2.0
  quota: 0.25
  arrivals: {kind: log, file: /FOLDER/counter.csv}
keys:
  capacity_bits: 12
  initial_bits: 6
  supply: {kind: log, file: /FOLDER/keys.csv}
grid:
  reference: {kind: log, file: /FOLDER/power.csv}

format: 1
name: tiny
slot_ms: 100.0
duration_s: 6.0
seeds: 100
terminals: 1
clusters: 1
merging_scale: 1
classes:
- name: Urgent
  critical: true
  deadline_ms: 150.0
  key_bits: 2
  aes_key_bits: null
  aes_handshake_bits: 0
  aes_penalty: 0.0
  delay_weight: 0.1
  drop_weight: 10.0
  quota: 0.65
  arrivals:
    values: [0, 1]
    probs: [0.6, 0.4]
    kind: pmf
  between: null
  site: null
- name: Bulk
  critical: false
  deadline_ms: 300.0
  key_bits: 3
  aes_key_bits: null
  aes_handshake_bits: 0
  aes_penalty: 0.0
  delay_weight: 0.05
  drop_weight: 2.0
  quota: 0.25
  arrivals: {file: /FOLDER/counter.csv, encoding: null,
    delimiter: null, decimal: null, sheet: null, header_row: null, day_first: null,
    time_zone: null, start: null, time_column: null, time_unit: null, interval_s: null,
    unit: null, where: null, repeat: false, kind: log, scale: 1.0, rate_column: null,
    cumulative: null, count_column: null, row_per_message: false, terminal_column: null}
  between: null
  site: null
keys:
  capacity_bits: 12
  initial_bits: 6
  reserve_bits: 0
  supply: {file: /FOLDER/keys.csv, encoding: null,
    delimiter: null, decimal: null, sheet: null, header_row: null, day_first: null,
    time_zone: null, start: null, time_column: null, time_unit: null, interval_s: null,
    unit: null, where: null, repeat: false, kind: log, scale: 1.0, rate_column: null,
    cumulative: null, bits_column: null, count_column: null, size_column: null, key_size_bits: null}
  cut_off_s: null
  lifetime_s: null
  key_size_bits: null
links: null
hub: null
sites: null
max_routes: 8
schedulers: {}
grid:
  feeder: ieee33
  fleet:
    placement: optimal
    regulation_kw: null
    mix: {storage: 1.0, pv: 1.0, load: 1.0, wind: 1.0}
    seed: 0
    power_factor: 0.92
    storage_hours: 2.0
    load_hours: 1.0
    efficiency: 0.95
    initial_charge: 0.5
  limits: {min_voltage_pu: 0.95, max_voltage_pu: 1.05, voltage_allowance_pu: 0.01,
    max_loading_percent: 100.0, loading_allowance_percent: 5.0, enforce: true}
  reference: {file: /FOLDER/power.csv, encoding: null,
    delimiter: null, decimal: null, sheet: null, header_row: null, day_first: null,
    time_zone: null, start: null, time_column: null, time_unit: null, interval_s: null,
    unit: null, where: null, repeat: false, kind: log, power_column: null, amplitude: 0.8}
  tracking: {delay_s: 0.2, lag_s: 0.5, ramp_per_s: 0.5, backup_s: 10.0, tolerance_kw: null,
    window_s: 3600.0}
  roles: {protection: Prot, dispatch: Disp, measurement: Meas}

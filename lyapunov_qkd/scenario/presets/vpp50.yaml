# A virtual power plant of 50 terminals on one QKD link, for one hour.
# Every key is described in docs/reference/scenarios.md.
format: 1
name: vpp50
slot_ms: 100
duration_s: 3600     # a shorter run may end before the outage: see cycle_s below
# seeds: 100         # runs behind each interval; by default from 100 down to 10 for long runs
terminals: 50        # scales the traffic, not the key supply
clusters: 5
merging_scale: 1     # terminals of a cluster that share one AES session

# In priority order. The cost of a slot is the sum over classes of
#   delay_weight * waiting + drop_weight * discarded + aes_penalty * sent with AES.
# For random traffic:  arrivals: {kind: poisson, rate_per_s: 5}
classes:
  - name: Prot
    critical: true       # may spend the reserve and this slot's fresh key
    deadline_ms: 150     # a message that waits longer expires
    key_bits: 1408       # one-time pad: the payload and a 128-bit tag
    delay_weight: 1
    drop_weight: 200
    quota: 0.99          # the least share to deliver
    arrivals: {kind: faults, mean_interval_s: 120, burst_s: 1, probability: 0.5}
  - name: Disp
    critical: true
    deadline_ms: 1000
    key_bits: 384
    delay_weight: 0.1
    drop_weight: 20
    quota: 0.95
    arrivals: {kind: periodic, period_s: 1, jitter_s: 0.2}
  - name: Meas
    critical: false
    deadline_ms: 5000
    key_bits: 1024
    aes_key_bits: 128        # the cheaper mode; leave it out to allow the pad alone
    aes_handshake_bits: 64   # the part of it that merged sessions share
    aes_penalty: 1
    delay_weight: 0.01
    drop_weight: 4
    quota: 0.8
    arrivals: {kind: staggered, periods_s: [1, 2, 3, 4, 5]}   # one period per cluster
  - name: Mkt
    critical: false
    deadline_ms: 30000
    key_bits: 2048
    aes_key_bits: 256
    aes_handshake_bits: 64
    aes_penalty: 2
    delay_weight: 0.002
    drop_weight: 10
    quota: 0.9
    arrivals: {kind: batch, period_s: 60, per_terminal: 1}
  - name: Log
    critical: false
    deadline_ms: 60000
    key_bits: 4096
    aes_key_bits: 256
    aes_handshake_bits: 64
    aes_penalty: 0.5
    delay_weight: 0.0005
    drop_weight: 2
    quota: 0.7
    arrivals: {kind: batch, period_s: 60, per_terminal: 2, offset_s: 30}

keys:
  capacity_bits: 4000000   # starts half full unless initial_bits is given
  reserve_bits: 0          # stored key that only critical classes may spend
  # For a measured link:  supply: {kind: log, file: my-link.csv}
  # For a steady one:     supply: {kind: constant, rate_bps: 60000}
  supply:
    kind: regimes
    rate_bps: 60000
    degraded_share: 0.5
    outage_share: 0.02
    # cycle_s: 3600                  # one degradation and one outage come in each cycle
    degraded_start_s: [900, 1500]    # uniform draws
    degraded_length_s: [600, 1200]
    outage_length_s: [60, 180]

# Scheduler parameters; those left out follow the scenario's own scale.
# schedulers:
#   dpp: {V: 100}

# Leave this out to skip the feeder case study.
grid:
  feeder: ieee33
  # If you rename classes, say which of them play these parts:
  # roles: {protection: Prot, dispatch: Disp, measurement: Meas}

# vpp50 with a twentieth of the store and three quarters of the key rate. The quotas can still be
# met with hindsight, and the store is small enough for the paper's tokens and forecast to act.
format: 1
extends: vpp50
name: vpp50-tight
keys:
  capacity_bits: 200000
  supply: {kind: regimes, rate_bps: 45000}

# From `python scripts/tune_defaults.py --preset vpp50-tight`: the same search for each scheduler.
# They suit this store and this key rate. The planner needs no tuning.
schedulers:
  priority-reserve: {reserve_share: 0.931}
  priority-aes: {low_share: 0.926, hysteresis_band: 0.0316}
  static-quota: {rate_scale: 0.1, weight_exponent: 1.0, bucket_scale: 1.913}
  key-aware:
    weight_exponent: 0.0899
    bucket_scale: 1.656
    reserve_min_scale: 2.97
    reserve_max_share: 0.463
    preempt_ttl_share: 0.396
    low_share: 0.198
    hysteresis_band: 0.00787
    m_max: 1
    gamma_up: 1.00144
    gamma_down: 3.31
    soft_drop_share: 0.0014
    queue_cap_scale: 1.7
    window_share: 0.0229
    drop_margin: 0.631
  dpp: {V: 41.89, sigma: 286.7}
  dpp-literal: {V: 5.05}
  key-aware-foreknowledge: {beta_ahead: 0.721, lead_s: 6.8}
  fifo-foreknowledge: {beta_ahead: 0.9583, lead_s: 133}
  priority-foreknowledge: {beta_ahead: 0.9587, lead_s: 132}
  static-quota-foreknowledge: {beta_ahead: 0.9585, lead_s: 132}

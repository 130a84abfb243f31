# A quarter of an hour with fixed switches: the paper's key famine lasts from minute 11 to 14.
# The figures show the last 12 minutes, and the outage.
format: 1
scenario: [vpp50, vpp50-tight, vpp200]
set:
  duration_s: 900
  keys.supply.switches:
    - {at_s: 300, regime: degraded}
    - {at_s: 660, regime: outage}
    - {at_s: 840, regime: normal}
policies: [priority, priority-reserve, priority-aes, key-aware, dpp, planner]
seeds: 100
measure: [regimes, tracking]
quick: {scenario: vpp50, seeds: 3}

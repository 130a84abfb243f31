# Service in each supply regime, recovery after switches, and use of the reserve.
format: 1
scenario: [vpp50, vpp50-tight, vpp200]
policies:
  - fifo
  - priority
  - priority-reserve
  - priority-aes
  - static-quota
  - key-aware
  - fifo-foreknowledge
  - priority-foreknowledge
  - static-quota-foreknowledge
  - key-aware-foreknowledge
  - dpp
  - planner
seeds: 100
measure: [regimes, delays, resilience, mechanisms]
quick: {scenario: vpp50, seeds: 3}

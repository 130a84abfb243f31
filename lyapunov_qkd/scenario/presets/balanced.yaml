# The setting in which the gap of dpp falls as 1/V and no faster. The mean supply, 4.5 bits a slot,
# is exactly what High, Mid and the quota of Low need, so a whole range of key prices is optimal.
format: 1
extends: stationary
name: balanced
keys:
  supply: {kind: pmf, values: [0, 3, 6, 9], probs: [0.125, 0.375, 0.375, 0.125]}

# A gap that falls as 1/V, in a scenario small enough for exact values. There are no quotas, and
# the mean supply equals the mean demand, 2.9 bits a slot.
format: 1
extends: tiny
name: tiny-balanced
classes:
  Urgent: {quota: 0}
  Bulk: {quota: 0}
keys:
  supply: {kind: pmf, values: [0, 2, 5], probs: [0.3, 0.2, 0.5]}

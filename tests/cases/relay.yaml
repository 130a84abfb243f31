# The traffic of `balanced`, whose 4.5 bits a slot now come over two routes: 3 directly, and 1.5
# through a relay. So the fluid value is that of `balanced`, and so is the range of key prices.
extends: balanced
name: relay
keys: null
hub: Hub
sites: [Site]
links:
  - between: [Hub, Site]
    capacity_bits: 600
    supply: {kind: pmf, values: [0, 3, 6], probs: [0.25, 0.5, 0.25]}
  - between: [Hub, Relay]
    capacity_bits: 600
    supply: {kind: pmf, values: [0, 3], probs: [0.5, 0.5]}
  - between: [Relay, Site]
    capacity_bits: 600
    supply: {kind: pmf, values: [0, 6], probs: [0.5, 0.5]}

# Other readings of the paper's method: saloc compare --config examples/readings.yaml
methods:
  - paper
  - {name: paper, label: spacing, spacing: 0.02}
  - {name: paper, label: small-features, feature_scale: 0.02}
  - {name: paper, label: large-features, feature_scale: 0.2}
  - {name: paper, label: unchained, chained: false}
  - {name: paper, label: rate, rate: 2.5}
  - {name: paper, label: sharpness, sharpness: 40}
  - {name: paper, label: issued, score: issued}
  - {name: paper, label: issued-rate, score: issued, rate: 2.5}
scenarios: [lemniscate, sinusoid, star, random-walk, adversarial]
seeds: 3

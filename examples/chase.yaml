# saloc run --config examples/chase.yaml --out runs/chase && saloc report runs/chase --animate
scenario: lemniscate
duration: 13
mpc: {preset: agile}
follow: {distance: 0.6, face: true, keep_away: 0.4}
obstacles:
  - {at: [0.55, 1.0], radius: 0.25}

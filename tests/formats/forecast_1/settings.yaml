format: 1
file: [lines]
method: adaptive
methods: [hold, kalman-cv]
seed: 0
duration: null
noise: 0.0
dropout: 0.0
sensor_rate: null
sensor_delay: 0.0
device: cpu
dtype: float32
track: {columns: null, length_unit: null, time_unit: null, decimal: null, body: null,
  topic: null, frame: null, rate: null}

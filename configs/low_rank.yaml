# A product of two thin matrices.
model:
  num_layers: 16
  learn: [damping, epsilon]
data:
  family: low_rank
  parameter: 0.4  # the rank over N
  shape: [250, 500]
  density: 0.1
  snr: 40

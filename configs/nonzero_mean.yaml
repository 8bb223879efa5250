# Entries with a common mean.
model:
  num_layers: 16
  learn: [damping, epsilon]
data:
  family: nonzero_mean
  parameter: 1.0  # the mean μ
  shape: [250, 500]
  density: 0.1
  snr: 40

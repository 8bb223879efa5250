# Independent Gaussian entries.
model:
  num_layers: 16
  learn: [damping, epsilon]
data:
  family: iid
  shape: [250, 500]
  density: 0.1
  snr: 40

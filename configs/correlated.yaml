# Rows and columns that resemble their neighbours.
model:
  num_layers: 16
  learn: [damping, epsilon]
data:
  family: correlated
  parameter: 0.5  # the correlation c of neighbours
  shape: [250, 500]
  density: 0.1
  snr: 40

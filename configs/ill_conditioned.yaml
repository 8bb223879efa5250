# Singular values that fall geometrically.
model:
  num_layers: 16
  learn: [damping, epsilon]
data:
  family: ill_conditioned
  parameter: 100  # the condition number κ
  shape: [250, 500]
  density: 0.1
  snr: 40

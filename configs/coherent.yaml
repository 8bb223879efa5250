# Nearly parallel columns, with the exact posterior in each layer.
seed_everything: 0
model:
  posterior: cholesky
  num_layers: 8
  learn: [gains, prior]
  learning_rate: 0.003
data:
  family: blur
  shape: [64, 64]
  density: 0.06
  snr: 30
  batch_size: 32
trainer:
  max_steps: 100
  val_check_interval: 25

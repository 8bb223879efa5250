# A first run, in under a minute. These are also the defaults.
seed_everything: 0
model:
  num_layers: 16
  learn: [damping, epsilon]
  normalize: true
  learning_rate: 0.03
data:
  family: iid
  shape: [250, 500]
  density: 0.1
  snr: 40
  batch_size: 32
trainer:
  max_steps: 400
  val_check_interval: 50

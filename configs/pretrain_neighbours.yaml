# The correction for grids and bases that ships in the package. It needs PyWavelets.
seed_everything: 0
model:
  start_from: pretrained
  add: neighbours
  freeze: true
  num_layers: 12
  learning_rate: 0.003
  early_weight: 0.8
data:
  family: structured_mix
  batch_size: 32
  validation_batches: 16
trainer:
  max_steps: 1900
  val_check_interval: 380

# The layers for coherent matrices that ship in the package.
seed_everything: 0
model:
  posterior: cholesky
  prune: 0.002
  num_layers: 16
  learn: [gains, prior]
  normalize: true
  learning_rate: 0.003
  early_weight: 0.7
  full_weight_from: 13
data:
  family: coherent_mix
  batch_size: 32
  validation_batches: 32
trainer:
  max_steps: 2800
  val_check_interval: 400

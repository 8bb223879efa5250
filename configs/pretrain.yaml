# The network that ships in the package. Its first 10 or 16 layers are the shallower networks.
seed_everything: 0
model:
  num_layers: 32
  learn: [gains, prior]
  normalize: true
  learning_rate: 0.005
  early_weight: 1.0
data:
  family: mix
  batch_size: 48
  validation_batches: 48
trainer:
  max_steps: 3400
  val_check_interval: 425

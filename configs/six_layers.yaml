# Six layers from scratch, for one matrix at one SNR: add --data.matrix FILE.
model:
  num_layers: 6
  learn: [gains, prior]
  learning_rate: 0.01
data:
  density: 0.1
  snr: 40
trainer:
  max_steps: 800
  val_check_interval: 100

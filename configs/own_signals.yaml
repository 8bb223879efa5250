# The pretrained network, adapted to your signals: add --data.matrix FILE --data.signals FILE.
model:
  start_from: pretrained
  add: examples
  num_layers: 12
  learning_rate: 0.002
data:
  snr: [10, 50]
  batch_size: 8
  validation_batches: 4
trainer:
  max_steps: 150
  val_check_interval: 25

# The pretrained network, adapted to your problem: add --data.matrix FILE, and set density and snr.
model:
  start_from: pretrained
  num_layers: 10
  learning_rate: 0.001
data:
  density: 0.1
  snr: 40
trainer:
  max_steps: 300

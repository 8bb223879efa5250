# Two processes, each with batches of its own. Add it after any other config.
trainer:
  strategy: ddp
  devices: 2
  num_nodes: 1

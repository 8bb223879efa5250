# The layer that ships for posterior="cg". It needs the `wavelets` extra.
#   python -m unfolded_sbl.training.matrix_free --config configs/pretrain_cg.yaml
output: cg.safetensors
steps: 6400
window: 4
learning_rate: 0.005
seed: 0

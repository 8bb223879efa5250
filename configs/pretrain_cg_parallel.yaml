# The layer that ships for posterior="cg" on nearly parallel columns. It starts from cg.safetensors.
#   python -m unfolded_sbl.training.matrix_free --config configs/pretrain_cg_parallel.yaml
output: cg_parallel.safetensors
steps: 12000
window: 4
learning_rate: 0.0025
seed: 0
twins: 15

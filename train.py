"""Train a network: `python train.py --config configs/quick.yaml`."""

import sys

from unfolded_sbl.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])

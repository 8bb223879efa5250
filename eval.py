"""Evaluate a network: `python eval.py --checkpoint runs`. Or `python eval.py reproduce`."""

import sys

from unfolded_sbl.cli import main

if __name__ == "__main__":
    arguments = sys.argv[1:]
    main(arguments if arguments[:1] == ["reproduce"] else ["eval", *arguments])

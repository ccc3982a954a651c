"""`python -m safe_tuner.run TASK`: the same as `safe-tuner run TASK`."""

import sys

from safe_tuner.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))

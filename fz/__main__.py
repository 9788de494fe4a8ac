"""`python -m fz`, which launchers such as `torchrun -m` need."""

import sys

from fz.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m jaxqn`."""

import sys

from jaxqn.bench.cli import main

sys.exit(main())

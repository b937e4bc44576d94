"""Every planning experiment."""

import sys

from benchmarks.paper.harness import main

from . import demand, forest, monitor

sys.exit(main(__doc__, demand.run, forest.run, monitor.run))

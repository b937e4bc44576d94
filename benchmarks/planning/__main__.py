"""Every planning experiment."""

import sys

from benchmarks.paper.harness import main

from . import forest, monitor

sys.exit(main(__doc__, forest.run, monitor.run))

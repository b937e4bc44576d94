"""Every planning experiment."""

import sys

from benchmarks.paper.harness import main

from . import advice, demand, forest, monitor, promises, shop

sys.exit(main(__doc__, demand.run, *advice.EXPERIMENTS, forest.run, monitor.run, promises.run, shop.run))

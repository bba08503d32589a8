"""The retraining job on Dask. Without an address it starts a cluster on this machine.

python jobs/dask_job.py CONFIG --address tcp://HOST:8786
"""

import sys

from rattus_dist.cli.main import main

if __name__ == "__main__":
    main(["retrain", "--engine", "dask", *sys.argv[1:]])

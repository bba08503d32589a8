"""The retraining job for spark-submit, which chooses the cluster.

spark-submit --master spark://HOST:7077 jobs/spark_job.py CONFIG
"""

import sys

from rattus_dist.cli.main import main

if __name__ == "__main__":
    main(["retrain", "--engine", "spark", *sys.argv[1:]])

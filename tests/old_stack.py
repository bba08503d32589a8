"""Fits and scores on Spark, with whatever stack runs it: python -m tests.old_stack FOLDER"""

import sys
from pathlib import Path

from pyspark.sql import SparkSession

from rattus_dist import (
    HonestSignificanceEnsemble,
    HonestSignificanceForest,
    HonestSignificanceTree,
    read_table,
    write_report,
)

FEATURES = ["x", "count", "gappy", "colour", "flag"]
MODELS = {
    "tree": HonestSignificanceTree(3, random_state=0),
    "forest": HonestSignificanceForest.recommended(
        n_estimators=8, max_depth=3, schedule="levels", random_state=0
    ),
    "ensemble": HonestSignificanceEnsemble(random_state=0),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    spark = SparkSession.builder.getOrCreate()
    path = str(folder / "people.parquet")
    for name, model in MODELS.items():
        table = read_table(path, "spark") if name == "tree" else spark.read.parquet(path)
        model.fit(table, "y", "arm", features=FEATURES).save(folder / name)
    scored = MODELS["forest"].predict_frame(table, 0.9, kind="little_bags")
    scored.select("id", "uplift").write.parquet(str(folder / "scores"))
    write_report(MODELS["forest"], path, folder / "report.html")

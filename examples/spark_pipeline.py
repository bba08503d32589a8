"""Tune, fit, save and apply an uplift forest in a Spark ML pipeline.

spark-submit examples/spark_pipeline.py OUTPUT_FOLDER
"""

import sys

from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import SQLTransformer
from pyspark.ml.tuning import ParamGridBuilder, TrainValidationSplit
from pyspark.sql import SparkSession

from rattus_dist import make_campaign
from rattus_dist.spark import QiniEvaluator, UpliftForest

folder = sys.argv[1]
spark = SparkSession.builder.appName("uplift").getOrCreate()
rows = make_campaign(30_000).to_dict("split")
people = spark.createDataFrame(rows["data"], rows["columns"])

experiment = {"labelCol": "bought", "treatmentCol": "group", "control": "control"}
weeks = SQLTransformer(statement="SELECT *, days_since_purchase / 7 AS weeks FROM __THIS__")
forest = UpliftForest(
    featuresCols=["weeks", "emails_last_month", "channel"], idCol="customer_id", **experiment
)
search = TrainValidationSplit(
    estimator=Pipeline(stages=[weeks, forest]),
    estimatorParamMaps=ParamGridBuilder().addGrid(forest.maxDepth, [1, 3]).build(),
    evaluator=QiniEvaluator(**experiment),
    seed=0,
).fit(people)
print("Qini by depth:", search.validationMetrics)

search.bestModel.write().overwrite().save(f"{folder}/pipeline")
pipeline = PipelineModel.load(f"{folder}/pipeline")
pipeline.transform(people).groupBy("channel").avg("prediction").show()

# The ordinary model needs no Spark.
pipeline.stages[-1].toLocal().save(f"{folder}/model.rattus")
spark.stop()

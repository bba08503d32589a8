# docker compose -f docker/compose.spark.yaml run --build --rm --use-aliases job
name: rattus-dist-spark

x-common: &common
  build: {context: .., dockerfile: docker/Dockerfile}
  volumes: ["data:/data"]
  init: true

services:
  master:
    <<: *common
    command: >-
      spark-class org.apache.spark.deploy.master.Master
      --host master --port 7077 --webui-port 8080
    environment: {SPARK_MASTER_OPTS: -Dspark.master.rest.enabled=false}
    ports: ["127.0.0.1:7077:7077", "127.0.0.1:8080:8080"]

  worker:
    <<: *common
    command: >-
      spark-class org.apache.spark.deploy.worker.Worker
      --cores 1 --memory 2g --work-dir /tmp/spark-work spark://master:7077
    depends_on: [master]
    deploy: {replicas: 2}

  job:
    <<: *common
    command:
      - sh
      - -ec
      - |
        rattus-dist demo --output /data --rows 20000
        cp /app/jobs/retrain.toml /data
        spark-submit --master spark://master:7077 --conf spark.driver.host=job \
          --conf spark.log.level=WARN /app/jobs/spark_job.py /data/retrain.toml
    depends_on: [worker]

volumes:
  data:

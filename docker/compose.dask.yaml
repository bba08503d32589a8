# docker compose -f docker/compose.dask.yaml run --build --rm job
name: rattus-dist-dask

x-common: &common
  build: {context: .., dockerfile: docker/Dockerfile}
  volumes: ["data:/data"]
  init: true

services:
  scheduler:
    <<: *common
    command: dask scheduler --host scheduler --port 8786 --dashboard-address scheduler:8787
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]

  worker:
    <<: *common
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 4GB --no-dashboard
    depends_on: [scheduler]
    deploy: {replicas: 2}

  job:
    <<: *common
    command:
      - sh
      - -ec
      - |
        rattus-dist demo --output /data --rows 20000
        cp /app/jobs/retrain.toml /data
        python /app/jobs/dask_job.py /data/retrain.toml --address tcp://scheduler:8786
    depends_on: [worker]

volumes:
  data:

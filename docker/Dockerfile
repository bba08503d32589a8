# One image for the driver and the workers, since they must have the same build.
FROM python:3.12-slim-bookworm

RUN apt-get update \
    && apt-get install --yes --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /app
COPY pyproject.toml README.md ./
COPY rattus_dist rattus_dist
# bokeh draws Dask's dashboard, s3fs opens s3:// URLs, and connect is for sc:// addresses.
RUN pip install --no-cache-dir ".[dask,spark,delta,plot]" "bokeh>=3.1" s3fs "pyspark[connect]" \
    && rm -r rattus_dist
COPY jobs jobs

RUN useradd --create-home --uid 1000 rattus && install --directory --owner rattus /data
USER rattus
WORKDIR /data
# Into the user's cache, so that no container on this kind of processor has to.
RUN rattus-dist compile

CMD ["rattus-dist", "--help"]

# An image for the scheduler, the workers and the client. Untried.
FROM python:3.11-slim
# rasterio's wheels need libexpat.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /source/
COPY tilereg /source/tilereg
RUN pip install --no-cache-dir "/source[stac]" && useradd --create-home --uid 1000 tilereg
USER tilereg
WORKDIR /home/tilereg
ENV OPENBLAS_NUM_THREADS=1 GDAL_CACHEMAX=64

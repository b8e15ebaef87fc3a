# Two images. From the root of the repository:
#   docker build -f docker/Dockerfile --target cpu -t ifdg:cpu .
#   docker build -f docker/Dockerfile --target cuda -t ifdg:cuda .

FROM python:3.13-slim AS base
# rasterio's wheels bring GDAL, but not this library of the system's.
RUN apt-get update && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 1000 --create-home ifdg && install -d -o ifdg /data \
    && install -d -m 1777 /cache
# Compiled code is cached in a folder that any user id can write to. Mount a volume there, and
# later containers start without compiling.
ENV PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/cache/numba \
    CUPY_CACHE_DIR=/cache/cupy \
    MPLCONFIGDIR=/cache/matplotlib
COPY pyproject.toml README.md LICENSE /src/
COPY ifdg_gpu /src/ifdg_gpu
COPY kernels /src/kernels
VOLUME /cache
WORKDIR /data
ENTRYPOINT ["ifdg"]

FROM base AS cpu
RUN pip install "/src[cloud,dask,formats]"
USER 1000
CMD ["--help"]

# The CUDA libraries come as wheels. The NVIDIA Container Toolkit adds the host's driver.
FROM base AS cuda
ARG CUDA=13
RUN pip install "/src[cloud,dask,formats,multi-gpu,cuda${CUDA}]"
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
CMD ["doctor"]

# From the checkout's root:
#   docker build -f deploy/Dockerfile -t msdec .
#   docker run --gpus all --read-only --tmpfs /tmp:exec -p 8000:8000 -e MSDEC_TOKEN -v frames:/frames msdec
# Without a GPU, leave out --gpus. Triton loads a library from its cache in /tmp, which therefore needs `exec`.
# This file has not been built yet.
FROM python:3.12-slim

# Triton needs a C compiler to launch its kernels on a GPU, and Python's headers, which this image has.
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /source/
COPY msdec /source/msdec
RUN pip install --no-cache-dir "/source[serve]" && rm -rf /source

# Kernels are compiled for the processor that builds the image. Naming one with AVX2 lets them serve on any other.
# Remove the last two variables for ARM, or to use AVX-512 on machines like the builder.
ENV NUMBA_CACHE_DIR=/var/cache/msdec TRITON_CACHE_DIR=/tmp/triton NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma
RUN msdec warm --device cpu && useradd --system msdec && install -d -o msdec /frames

USER msdec
VOLUME /frames
EXPOSE 8000
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as it; it.urlopen('http://127.0.0.1:8000/healthz')"]
ENTRYPOINT ["msdec"]
CMD ["serve", "--host", "0.0.0.0", "--store", "/frames"]

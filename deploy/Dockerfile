# One image for the scheduler, the workers and the service. From the top of the repository:
#   docker build -f deploy/Dockerfile -t bgp-dask:local .
FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/bgp-dask \
    && /opt/bgp-dask/bin/pip install --no-cache-dir --constraint constraints.txt ".[delta,netcdf,s3,service,tables,xarray]"

FROM python:3.11-slim
COPY --from=build /opt/bgp-dask /opt/bgp-dask
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp bgp \
    && install -d -o bgp -g bgp /data /scratch /state
ENV PATH=/opt/bgp-dask/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba DASK_TEMPORARY_DIRECTORY=/scratch
USER 10001:10001
EXPOSE 8700
CMD ["bgp-dask", "serve", "--root", "/data", "--state", "/state", "--host", "0.0.0.0", "--port", "8700"]

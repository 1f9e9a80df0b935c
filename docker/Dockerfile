# Build from the top of the checkout:
#   docker build -f docker/Dockerfile -t dolfinx_saddles .
FROM dolfinx/lab:v0.11.0

WORKDIR /opt/dolfinx_saddles
COPY pyproject.toml README.md LICENSE ./
COPY dolfinx_saddles dolfinx_saddles
# Without the extra `binary`, which would overwrite the image's DOLFINx and MPI.
RUN python3 -m pip install --no-cache-dir . && rm -rf build ./*.egg-info dolfinx_saddles
COPY demos demos
COPY docker/entrypoint.sh docker/

# Threads on top of MPI ranks would oversubscribe the cores.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
EXPOSE 8888
ENTRYPOINT ["bash", "/opt/dolfinx_saddles/docker/entrypoint.sh"]
CMD ["lab"]

FROM python:3.12-slim AS build
COPY pyproject.toml README.md /source/
COPY voxstat /source/voxstat
RUN python -m venv /opt/voxstat \
    && /opt/voxstat/bin/pip install --no-cache-dir "/source[dask,xlsx]"

FROM python:3.12-slim
COPY --from=build /opt/voxstat /opt/voxstat
# Apptainer mounts the user's home, whose Python packages must not shadow ours.
ENV PATH=/opt/voxstat/bin:$PATH PYTHONNOUSERSITE=1
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["voxstat"]
CMD ["--help"]

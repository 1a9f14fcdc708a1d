# From the project's root:
#   docker build -f deploy/Dockerfile -t plantwatch .
#   docker run -v ./plants:/etc/plantwatch:ro -v plantwatch:/var/lib/plantwatch \
#     -p 127.0.0.1:9877:9877 --stop-timeout 60 plantwatch

FROM python:3.11-slim-bookworm AS build
COPY . /src
RUN python -m venv /opt/plantwatch && /opt/plantwatch/bin/pip install --no-cache-dir '/src[opcua]'

FROM python:3.11-slim-bookworm
COPY --from=build /opt/plantwatch /opt/plantwatch
RUN useradd --uid 10001 --user-group --no-create-home plantwatch \
    && install -d -o plantwatch -g plantwatch /var/lib/plantwatch /etc/plantwatch
ENV PATH=/opt/plantwatch/bin:$PATH \
    PLANTWATCH_STATE=/var/lib/plantwatch \
    NUMBA_CACHE_DIR=/var/lib/plantwatch/compiled \
    MALLOC_ARENA_MAX=2
USER 10001:10001
VOLUME /var/lib/plantwatch
EXPOSE 9877
# It asks over plain HTTP. With --tls-cert, give the container a check of your own.
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "from urllib.request import urlopen; urlopen('http://127.0.0.1:9877/readyz')"]
ENTRYPOINT ["plantwatch"]
CMD ["run", "/etc/plantwatch", "--listen", "0.0.0.0:9877"]

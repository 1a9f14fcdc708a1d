# The service's image with a folder of fitted models, which is the context of this build.
ARG IMAGE=plantwatch:0.1.0
FROM ${IMAGE}
COPY --chown=10001 . /models/

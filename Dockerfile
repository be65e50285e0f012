ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

# Kernels and codes are made on first use, for the CPU at hand, and kept in /cache.
ENV QKE_CACHE_DIR=/cache HOME=/tmp \
    PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
ENTRYPOINT ["qke"]

# The dependencies have a layer of their own, so that an edit to the source does not fetch them
# again. Bytecode is written now, as the root is read-only later, but not for their test suites.
COPY pyproject.toml constraints.txt /src/
RUN cd /src \
    && python -c 'import tomllib; \
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
        > requirements.txt \
    && python -m pip install --no-compile --constraint constraints.txt -r requirements.txt \
    && python -m compileall -q -j 0 -x '/tests?/' /usr/local/lib

# A new volume takes its owner and mode from the folder that it is mounted on.
COPY . /src/
RUN python -m pip install --no-deps /src \
    && rm -r /src \
    && install -d -o 10001 -g 10001 -m 0700 /cache /link \
        /link/alice /link/bob /link/channel /link/apps /link/operator /link/ca

USER 10001:10001
